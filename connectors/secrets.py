"""Keeps secrets out of everything that is printed, whatever message or traceback they have got into."""

import io
import re
from collections.abc import Iterable
from urllib.parse import SplitResult, quote, unquote, urlsplit

_HIDDEN = "***"
_MIN_SECRET_CHARS = 5
"""A shorter text is not looked for, since it would be found in ordinary words."""
_ADDRESS = re.compile(r"[a-z][a-z0-9+.-]*://(.*)", re.IGNORECASE | re.DOTALL)
_USER_INFO = re.compile(r"(?<=://)[^\s/]*:\S*(?=@)|(?<=://)[^\s/]+(?=@)")
_secrets: set[str] = set()


def hide(secrets: Iterable[str]) -> None:
    """Adds texts that `redacted` removes."""
    for secret in secrets:
        _secrets.update(form for form in (secret, quote(secret), unquote(secret)) if len(form) >= _MIN_SECRET_CHARS)


def secrets_in(address: str) -> list[str]:
    """The parts of an address that may be secret: its password, and a path, query or key that grants access."""
    if not (found := _ADDRESS.search(address)) or address.startswith("kafka://"):
        return []
    user_info, _, rest = found[1].rpartition("@")
    password = user_info.partition(":")[2]
    parts = [password, *re.split("[/?#@]", password)]
    if address.startswith("pagerduty"):
        return [*parts, user_info or rest]
    return [*parts, rest if re.search("[/?].", rest) else ""]


def redacted(text: str) -> str:
    """Returns `text` without the hidden secrets, and without the credentials of any address."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, _HIDDEN)
    return _USER_INFO.sub(_HIDDEN, text)


class RedactingWriter(io.TextIOWrapper):
    """A text stream that writes no secret."""

    def write(self, text: str) -> int:
        super().write(redacted(text))
        return len(text)


def split_address(url: str) -> SplitResult:
    """Splits an address whose path has no @. Raises ValueError if part of its password would be taken for the host."""
    try:
        address = urlsplit(url)
        is_valid = address.hostname and address.port != 0 and "#" not in url and "@" not in address.path + address.query
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("it needs a host, and no #. In a password, write # as %23, / as %2F and ? as %3F")
    return address
