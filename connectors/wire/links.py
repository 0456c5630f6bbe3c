"""Makes the addresses of events and accounts on other sites, from the templates of --link and of presets."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
_FIXED_HOST = re.compile(r"https?://[^\s/?#{}<>|\\]+(?:[/?#][^\s<>|]*)?")
_WEB_ADDRESS = re.compile(r"https?://[^\s<>|\\\x00-\x1f]+", re.IGNORECASE)


@dataclass(frozen=True)
class Template:
    """An address with placeholders, whose values are percent-encoded. So a value cannot change the site.

    A template that is only a placeholder takes that value as the address, if it is http or https. With a `pattern`, the
    template is only for what matches it: a name, or an event's stream, a space and its id. The pattern's groups are the
    placeholders {1}, {2} and so on.
    """

    url: str
    pattern: str | None = None

    def __post_init__(self) -> None:
        if not (_FIXED_HOST.fullmatch(self.url) or _PLACEHOLDER.fullmatch(self.url)):
            raise ValueError("a link must start with http:// or https:// and a host, or be one {column}")
        re.compile(self.pattern or "")

    @property
    def placeholders(self) -> list[str]:
        return _PLACEHOLDER.findall(self.url)

    def filled(self, subject: str, values: Mapping[str, str | None]) -> str | None:
        """None if the pattern does not match `subject`, or if a placeholder has no value."""
        if self.pattern:
            if not (found := re.fullmatch(self.pattern, subject)):
                return None
            values = {**values, **{str(number): text for number, text in enumerate(found.groups(), 1)}}
        if not all(values.get(name) for name in self.placeholders):
            return None
        if whole := _PLACEHOLDER.fullmatch(self.url):
            address = str(values[whole[1]])
            return address if _WEB_ADDRESS.fullmatch(address) else None
        return _PLACEHOLDER.sub(lambda own: quote(str(values[own[1]]), safe=":@"), self.url)


@dataclass(frozen=True)
class Links:
    """For events and for names, the first template that applies gives the link."""

    events: Sequence[Template] = ()
    names: Sequence[Template] = ()

    def of_name(self, name: str) -> str | None:
        return next(filter(None, (template.filled(name, {"name": name}) for template in self.names)), None)

    def of_event(self, event: Mapping[str, Any], stream: str) -> str | None:
        own = {"source": event["first"], "target": event["second"], "id": event.get("id"), "stream": stream}
        values = {**event.get("fields", {}), **own}
        subject = f"{stream} {event.get('id')}"
        return next(filter(None, (template.filled(subject, values) for template in self.events)), None)


LinksOf = Callable[[str], Links]
"""A function from a stream to its links."""
