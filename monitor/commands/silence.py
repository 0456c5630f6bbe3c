"""The command silence: adds, lists and ends the silences of a running monitor, through its API."""

import json
import time
from typing import Any
from urllib.parse import quote

import httpx

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.wire.printable import printable
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.core.span import Span, checked_time_span
from shiftwatch.core.units import SECOND
from shiftwatch.monitor.commands import console
from shiftwatch.monitor.settings.options import SilenceSettings

_COLUMNS = ("id", "stream", "kind", "name", "starts_at", "ends_at", "comment")
_MAX_LISTED = 1000


def run(words: list[str], settings: SilenceSettings) -> None:
    match words:
        case ["add"]:
            silences = [_ask(settings, "POST", "", json=_new_silence(settings))]
        case ["list"]:
            silences = _ask(settings, "GET", "", params={"limit": _MAX_LISTED})["silences"]
        case ["end", *ids] if ids:
            silences = [_ask(settings, "DELETE", f"/{quote(own, safe='')}") for own in ids]
        case _:
            raise InputError("expected add, list, or end with a silence's id")
    if settings.as_json:
        print("".join(f"{json.dumps(silence)}\n" for silence in silences), end="")
    elif silences:
        rows = [[printable(silence[name] or "-") for name in _COLUMNS] for silence in silences]
        print("\n".join(console.aligned([list(_COLUMNS), *rows])))
    else:
        print("There are no silences.")


def _new_silence(settings: SilenceSettings) -> dict[str, Any]:
    if not settings.ends_at:
        raise InputError("a silence needs --ends-at: a time, now, or a span from now such as 2h")
    fields = settings.model_dump(include={"stream", "kind", "name", "comment"}, exclude_none=True)
    return fields | {"starts_at": settings.starts_at and _time(settings.starts_at), "ends_at": _time(settings.ends_at)}


def _time(text: str) -> str | None:
    """A span counts from now. Any other text is left to the monitor, which knows the time zone."""
    try:
        seconds = Span.of(checked_time_span(text)).seconds or 0
    except ValueError:
        return text
    return format_time(int(time.time() + seconds) * SECOND)


def _ask(settings: SilenceSettings, method: str, path: str, **request: Any) -> Any:
    headers = {"authorization": f"Bearer {settings.token.get_secret_value()}"} if settings.token else {}
    address = f"{settings.url.rstrip('/')}/v1/silences{path}"
    try:
        reply = httpx.request(method, address, headers=headers, timeout=30, **request)
        body = reply.json()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        raise RunError(f"no monitor answers at {settings.url} ({type(error).__name__}); give --url") from None
    if reply.is_success:
        return body
    fault = InputError if reply.is_client_error else RunError
    raise fault(f"the monitor answered {reply.status_code}: {body.get('detail') if isinstance(body, dict) else ''}")
