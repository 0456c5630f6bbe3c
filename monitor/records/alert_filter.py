"""A filter on the alerts in the record store, as an SQL condition."""

from dataclasses import dataclass, replace

from shiftwatch.core.span import Span
from shiftwatch.monitor.records.subjects import loose_name

_HAS_SIGNAL_SQL = (
    "(? IN (SELECT value FROM json_each(records.line, '$.signals')) OR ? = signal_of(json_extract(line, '$.signals')))"
)
_NAMES_SQL = (
    "SELECT json_extract(value, '$.name') AS name FROM json_each({0}.line, '$.drivers')"
    " UNION ALL SELECT value FROM json_each({0}.line, '$.members')"
    " UNION ALL SELECT json_extract(value, '$.second') FROM json_each({0}.line, '$.evidence.acts')"
)
"""An alert's drivers, and a group's members and targets."""
_HAS_NAME_SQL = "EXISTS (SELECT 1 FROM ({names}) WHERE {test})"
_TIME_SQL = "microseconds(json_extract(line, '$.detected_time'))"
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
    """Part of a driver's or a member's name, or of a group's target's. Case, spaces and a leading @ do not count."""
    whole_name: bool = False
    """Whether `name` must be all of the name."""
    since: int | None = None
    until: int | None = None
    """The alert was detected at or after `since`, and before `until`."""
    rarer_than: Span | None = None
    kind: str | None = None
    severity: str | None = None
    raised: bool = False
    """Match only changepoints, and give each the rarity and the severity of its highest revision."""

    def without_severity(self) -> "AlertFilter":
        return replace(self, severity=None)

    def condition(self) -> tuple[str, list[object]]:
        """Returns the SQL condition and its values. It uses functions that the record store defines."""
        parts: list[tuple[str, list[object]]] = [("type = 'changepoint'" if self.raised else "1", [])]
        if self.stream is not None:
            parts.append(("stream = ?", [self.stream]))
        if self.signal:
            parts.append((_HAS_SIGNAL_SQL, [self.signal, self.signal]))
        if self.name:
            test = "loose_name(name) = ?" if self.whole_name else "instr(loose_name(name), ?)"
            own, later = (_HAS_NAME_SQL.format(names=_NAMES_SQL.format(row), test=test) for row in ("records", "later"))
            named = f"({own} OR {int(self.raised)} AND {_HAS_REVISION_SQL.format(later)})"
            parts.append((named, [loose_name(self.name)] * 2))
        if self.since is not None:
            parts.append((f"{_TIME_SQL} >= ?", [self.since]))
        if self.until is not None:
            parts.append((f"{_TIME_SQL} < ?", [self.until]))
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
