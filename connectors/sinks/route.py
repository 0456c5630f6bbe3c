"""Routes, which limit a sink to some streams, kinds and severities. A route is the fragment of a --sink value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import unquote

from shiftwatch.connectors.errors import InputError
from shiftwatch.core.alert_kind import ALERT_KINDS, SEVERITIES

_CHOICES: dict[str, tuple[str, ...]] = {"stream": (), "kind": ALERT_KINDS, "severity": SEVERITIES}
"""The fields that a route may test, each with its possible values if those are known."""

Conditions = Mapping[str, list[str]]
"""By a record's field: the patterns, one of which its value must match."""


@dataclass(frozen=True)
class Route:
    """Matches a record that meets all the conditions of any one of the `alternatives`. The default matches all."""

    alternatives: tuple[Conditions, ...] = ({},)

    @property
    def matches_all(self) -> bool:
        return not all(self.alternatives)

    def matches(self, record: Mapping[str, Any]) -> bool:
        return any(_meets(record, conditions) for conditions in self.alternatives)


EVERYTHING = Route()


def matches_pattern(text: str, pattern: str) -> bool:
    """Only * is special in a pattern, so that any name matches itself."""
    return fnmatchcase(text, pattern.replace("[", "[[]").replace("?", "[?]"))


def routed(sinks: Iterable[str]) -> dict[str, Route]:
    """Returns each address without its route, and that route. An address that is given twice gets both."""
    found: dict[str, tuple[Conditions, ...]] = {}
    for sink in sinks:
        address, mark, fragment = sink.partition("#")
        is_file_name = "://" not in address and not address.endswith((".jsonl", ".ndjson"))
        if not mark or is_file_name:
            address = sink
            fragment = ""
        found[address] = (*found.get(address, ()), _conditions(fragment))
    return {address: Route(alternatives) for address, alternatives in found.items()}


def _meets(record: Mapping[str, Any], conditions: Conditions) -> bool:
    return all(
        field in record and any(matches_pattern(record[field], pattern) for pattern in patterns)
        for field, patterns in conditions.items()
    )


def _conditions(fragment: str) -> Conditions:
    conditions: dict[str, list[str]] = {}
    for part in filter(None, fragment.split("&")):
        field, _, listed = part.partition("=")
        values = [unquote(value) for value in listed.split(",")]
        if field not in _CHOICES or not all(values):
            raise InputError("a sink's route is not understood; expected a form such as #stream=de-*&kind=group")
        if _CHOICES[field] and not set(values) <= set(_CHOICES[field]):
            raise InputError(f"in a sink's route, {field} must be among {', '.join(_CHOICES[field])}")
        conditions.setdefault(field, []).extend(values)
    return conditions
