"""Which alerts of a history are asked for."""

from dataclasses import dataclass

from shiftwatch.core.span import Span

_SIGNAL = (
    "(? IN (SELECT value FROM json_each(records.line, '$.signals')) OR ? = signal_of(json_extract(line, '$.signals')))"
)
_NAMED = (
    "EXISTS (SELECT 1 FROM json_each(records.line, '$.drivers') WHERE instr(folded(json_extract(value, '$.name')), ?))"
)
_REVISED = "EXISTS (SELECT 1 FROM records later WHERE later.revises = records.id AND {})"
_RARER = "json_extract({}.line, '$.rarity.{}') > ?"


@dataclass(frozen=True)
class AlertFilter:
    stream: str | None = None
    signal: str | None = None
    """One of an alert's signals, or "model" for any of the papers'."""
    name: str | None = None
    """Part of a driver's name, in any case."""
    rarer_than: Span | None = None
    raised: bool = False
    """Only changepoints, each as rare as its rarest revision."""

    def condition(self) -> tuple[str, list[object]]:
        """In SQL, with its values. The database must have the functions `folded` and `signal_of`."""
        parts: list[tuple[str, list[object]]] = [("type = 'changepoint'" if self.raised else "1", [])]
        if self.stream is not None:
            parts.append(("stream = ?", [self.stream]))
        if self.signal:
            parts.append((_SIGNAL, [self.signal, self.signal]))
        if self.name:
            parts.append((_NAMED, [self.name.casefold()]))
        if span := self.rarer_than:
            unit, least = ("seconds", span.seconds) if span.seconds else ("events", span.events)
            revised = _REVISED.format(_RARER.format("later", unit))
            parts.append((f"({_RARER.format('records', unit)} OR {int(self.raised)} AND {revised})", [least, least]))
        return " AND ".join(text for text, _ in parts), [value for _, values in parts for value in values]
