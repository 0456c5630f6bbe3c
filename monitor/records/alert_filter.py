"""A filter on the alerts in the record store, as an SQL condition."""

from dataclasses import dataclass

from shiftwatch.core.span import Span

_HAS_SIGNAL_SQL = (
    "(? IN (SELECT value FROM json_each(records.line, '$.signals')) OR ? = signal_of(json_extract(line, '$.signals')))"
)
_HAS_DRIVER_SQL = (
    "EXISTS (SELECT 1 FROM json_each(records.line, '$.drivers') WHERE instr(folded(json_extract(value, '$.name')), ?))"
)
_HAS_MEMBER_SQL = "EXISTS (SELECT 1 FROM json_each({}.line, '$.members') WHERE instr(folded(value), ?))"
_HAS_REVISION_SQL = "EXISTS (SELECT 1 FROM records later WHERE later.revises = records.id AND {})"
_IS_RARER_SQL = "json_extract({}.line, '$.rarity.{}') > ?"
_IS_WARNING_SQL = "coalesce(json_extract({0}.line, '$.severity') = 'warning', {0}.type = 'changepoint')"


@dataclass(frozen=True)
class AlertFilter:
    """The conditions that an alert must meet. A field that is not set matches every alert."""

    stream: str | None = None
    signal: str | None = None
    """An entry of the alert's `signals`, or the name of the registered signal that raised it, such as "model"."""
    name: str | None = None
    """Part of a driver's or a member's name, in any case."""
    rarer_than: Span | None = None
    kind: str | None = None
    severity: str | None = None
    raised: bool = False
    """Match only changepoints, and give each the rarity and the severity of its highest revision."""

    def condition(self) -> tuple[str, list[object]]:
        """Returns the SQL condition and its values. The database must define `folded` and `signal_of`."""
        parts: list[tuple[str, list[object]]] = [("type = 'changepoint'" if self.raised else "1", [])]
        if self.stream is not None:
            parts.append(("stream = ?", [self.stream]))
        if self.signal:
            parts.append((_HAS_SIGNAL_SQL, [self.signal, self.signal]))
        if self.name:
            joined = f"{int(self.raised)} AND {_HAS_REVISION_SQL.format(_HAS_MEMBER_SQL.format('later'))}"
            named = f"({_HAS_DRIVER_SQL} OR {_HAS_MEMBER_SQL.format('records')} OR {joined})"
            parts.append((named, [self.name.casefold()] * 3))
        if self.kind:
            parts.append(("json_extract(line, '$.kind') = ?", [self.kind]))
        if self.severity:
            revised = _HAS_REVISION_SQL.format(_IS_WARNING_SQL.format("later"))
            warning = f"({_IS_WARNING_SQL.format('records')} OR {int(self.raised)} AND {revised})"
            parts.append((f"{warning} = ?", [self.severity == "warning"]))
        if span := self.rarer_than:
            unit, least = ("seconds", span.seconds) if span.seconds else ("events", span.events)
            rare = _IS_RARER_SQL.format("records", unit)
            revised = _HAS_REVISION_SQL.format(_IS_RARER_SQL.format("later", unit))
            parts.append((f"({rare} OR {int(self.raised)} AND {revised})", [least, least]))
        return " AND ".join(text for text, _ in parts), [value for _, values in parts for value in values]
