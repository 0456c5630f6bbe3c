"""Recognises which column holds which field: by --map, by a preset, or by the column's name."""

from collections.abc import Sequence
from dataclasses import replace

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.aliases import (
    ALIASES,
    AUTHORS,
    EVENT_IDS,
    ID_ALIASES,
    POINTS,
    POSTS,
    TIME_NAMES,
    id_names_beside,
    name_key,
)
from shiftwatch.connectors.reading.columns import dates
from shiftwatch.connectors.reading.columns.dates import Samples, holds
from shiftwatch.connectors.reading.columns.questions import for_missing_fields, listed
from shiftwatch.connectors.reading.layout import (
    BY_ID,
    CONTEST_OPTIONALS,
    EDGE_SIDES,
    EVENT_OPTIONALS,
    FIELDS,
    FIRST_SECOND,
    HOME_AWAY,
    MATCH_OPTIONALS,
    MATCHUP,
    PARTIES,
    PARTY_IDS,
    RACE_SIDES,
    RANKING,
    SCORES,
    SIDES,
    STARTER_FIELDS,
    TEAM_OPPONENT,
    WIN_FLAGS,
    WINNER_LOSER,
    Layout,
    check_width,
    kind_of_sides,
)
from shiftwatch.connectors.reading.presets import choice
from shiftwatch.connectors.reading.presets.definition import Preset
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.core.event_kind import MATCHES

_FIRST_OF_SEVERAL = {"time", "date", "round", "game", "venue", "operation", "unplayed", "context", "id"}
"""The fields for which the first fitting column serves. For any other, two are a question."""
_FIRST_OF_SEVERAL.update(PARTY_IDS.values())


class Unrecognised(InputError):
    """The column names do not give the fields that an event needs."""


def recognise(
    columns: Sequence[str], reading: Reading, samples: Samples | None = None, open_ended: bool = False
) -> Layout:
    """Returns the layout of a table with these columns, or raises an InputError that says how to name them.

    With `open_ended` rows, as in JSON, a column that the user names may be nested, or absent from some rows.
    """
    check_width(len(columns))
    recogniser = _Recogniser(columns, reading, samples or {}, open_ended)
    if not open_ended and (preset := table_preset(columns, reading)):
        return recogniser.layout_by(preset)
    if reading.preset and reading.preset != choice.NO_PRESET:
        wanted = " or ".join(", ".join(own) for own in choice.candidates(columns, reading, open_ended)[0].recognise)
        raise Unrecognised(f"the preset {reading.preset[0]} needs {wanted}, but found {listed(columns)}")
    try:
        return recogniser.layout()
    except Unrecognised as error:
        if layout := recogniser.fixture_layout() or recogniser.deletion_layout():
            return replace(layout, question=str(error))
        raise


def table_preset(columns: Sequence[str], reading: Reading) -> Preset | None:
    """Returns the preset that recognises a table with these columns, if any."""
    keys = set(map(name_key, columns))
    return choice.best(choice.candidates(columns, reading, of_json=False), lambda path: name_key(path) in keys)


class _Recogniser:
    """The working state of one call to `recognise`.

    `mapped` holds the columns that the user gave for fields, `keys` the `name_key` of every other column, and `found`
    each field's candidate columns.
    """

    def __init__(self, columns: Sequence[str], reading: Reading, samples: Samples, open_ended: bool) -> None:
        self.columns = columns
        self.reading = reading
        self.samples = samples
        self.open_ended = open_ended
        self.mapped = {field: name and self._column(name) for field, name in reading.mapping}
        self.keys = {column: name_key(column) for column in columns if column not in self.mapped.values()}
        self.found = {field: [column] if column else [] for field, column in self.mapped.items()}
        for field in FIELDS:
            self._set(field, self._named(ALIASES.get(field, [])))

    def layout(self) -> Layout:
        self._find_parties()
        self._find_twin_scores()
        return self._layout(*self._shape())

    def _layout(self, sides: tuple[str, ...], outcome: tuple[str, ...]) -> Layout:
        wanted = dict.fromkeys([*sides, *outcome, *self._find_optionals(sides)])
        chosen: dict[str, str] = {}
        for field in wanted:
            columns = [own for own in self.found[field] if field in self.mapped or own not in chosen.values()]
            is_optional_in_json = self.open_ended and field not in (*sides, *outcome)
            if len(columns) > 1 and field not in _FIRST_OF_SEVERAL and not is_optional_in_json:
                options = " or ".join(shell_option("--map", f"{field}={column}") for column in columns)
                raise InputError(f"more than one of {listed(self.columns)} could be the {field}; choose with {options}")
            if columns:
                chosen[field] = columns[0]
        target = name_key(chosen.get("target", ""))
        venues = (cell for field in ("venue", "opponent") for cell in self.samples.get(chosen.get(field, ""), ()))
        return Layout(
            sides=sides,
            fields=tuple(chosen.items()),
            where=tuple(each._replace(column=self._column(each.column)) for each in self.reading.where),
            declared=frozenset(self.mapped),
            posts=sides == EDGE_SIDES and (target in POSTS or ("target" in self.mapped and target != "target")),
            kept=tuple((name, self._column(name)) for name in self.reading.keep if sides == EDGE_SIDES),
            blank_is_home=any(cell.startswith(("@", "vs ", "vs.")) or cell == "vs" for cell in venues),
        )

    def fixture_layout(self) -> Layout | None:
        """Returns the layout of matches without a result, unless a column that is not understood might hold one."""
        sides = next((own for own in (HOME_AWAY, FIRST_SECOND) if all(self.found[side] for side in own)), None)
        if not sides or self.reading.kind not in (None, MATCHES):
            return None
        layout = self._layout(sides, outcome=())
        has_status = self.open_ended and any(column in self.columns for column in self.found["status"])
        return layout if has_status or set(self.columns) <= set(layout.columns) else None

    def deletion_layout(self) -> Layout | None:
        """Returns the layout of objects that have an id, and a status or an operation, but no parties."""
        if not self.open_ended:
            return None
        self._set("id", self._named(EVENT_IDS[MATCHES.plural]))
        self._set("operation", self._named(ALIASES["operation"][:2]))
        found = {field: [own for own in self.found[field] if own in self.columns] for field in FIELDS}
        found["id"] = found["id"] or found["event"]
        if any(found[party] for party in PARTIES) or not (found["id"] and (found["status"] or found["operation"])):
            return None
        wanted = ("id", "status", "operation", "stream", "game")
        fields = tuple((field, found[field][0]) for field in wanted if found[field])
        return Layout(BY_ID, fields, where=(), declared=frozenset(self.mapped))

    def layout_by(self, preset: Preset) -> Layout:
        """Returns the layout that a preset gives this table. The columns that the user names must exist."""
        keys = {name_key(column): column for column in self.columns[::-1]}
        paths = {path: path if path in self.columns else keys.get(name_key(path)) for path in preset.paths()}
        # A built-in preset may leave rows out by a column that only some versions of the export have.
        may_lack = preset.name in choice.built_in()
        needed = (
            own for own in preset.where if name_key(own.column) in keys or not (may_lack and own.operator == "!=")
        )
        named = [
            *filter(None, dict(self.reading.mapping).values()),
            *(each.column for each in (*needed, *self.reading.where)),
            *(self.reading.keep if preset.sides == EDGE_SIDES else ()),
        ]
        found = {path: column for path, column in paths.items() if column}
        found |= {name: self._column(name) for name in named}
        return choice.layout_for(preset, self.reading, tuple(found.items()))

    def _column(self, name: str) -> str:
        """The column that the user means by `name`. Failing an exact match, case and punctuation are ignored."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if name_key(column) == name_key(name)]
        if len(alike) == 1 or self.open_ended:
            return alike[0] if len(alike) == 1 else name
        raise Unrecognised(f'"{name}" names {"several" if alike else "none"} of {listed(self.columns)}')

    def _named(self, tiers: Sequence[set[str]]) -> list[str]:
        """The columns in the first tier of names that has any."""
        by_tier = ([column for column, key in self.keys.items() if key in tier] for tier in tiers)
        return next(filter(None, by_tier), [])

    def _set(self, field: str, columns: Sequence[str]) -> None:
        """Sets a field's candidates, unless the user has placed it. A column with the field's own name comes first."""
        if field not in self.mapped:
            self.found[field] = [field] if field in columns else list(columns)

    def _find_parties(self) -> None:
        """Settles the columns of the parties. Both sides go by their names, or else both by their ids."""
        found = self.found
        if [name_key(column) for column in found["source"]] == ["source"] and "source" not in self.mapped:
            # In an export of posts, a column named source holds the app. Beside a target it may be either.
            authors = self._named([AUTHORS & tier for tier in ALIASES["source"]])
            others = [own for own in self._named(ALIASES["source"][1:]) if own not in found["source"]] or authors
            if self._named([{"target"}]):
                found["source"] += authors if self.reading.asks and not self.open_ended else []
            elif others or self._named([AUTHORS]):
                found["source"] = others
        if self._named([{"losertie"}]):
            self._set("winner", self._named([{"winnertie"}]))
        ids = {party: self._named(tiers) for party, tiers in ID_ALIASES.items()}
        for sides in SIDES[:-1]:
            if all(ids[side] for side in sides) and not all(found[side] for side in sides):
                for side in sides:
                    self._set(side, ids[side])
        for party, columns in ids.items():
            if not found[party]:
                self._set(party, columns)

    def _find_twin_scores(self) -> None:
        """Takes for the scores two columns with one name, such as PTS, in the order of their teams' columns."""
        twins = self._named([{*POINTS.split(), "g", "r"}])
        if len(twins) != 2 or name_key(twins[0]) != name_key(twins[1]):
            return
        for sides in (HOME_AWAY, FIRST_SECOND, WINNER_LOSER):
            if all(self.found[side] and self.found[side][0] in self.columns for side in sides):
                places = [self.columns.index(self.found[side][0]) for side in sides]
                for field, column in zip(SCORES[sides], twins if places[0] < places[1] else twins[::-1], strict=True):
                    self._set(field, self.found[field] or [column])
        self._set("score", [column for column in self.found["score"] if column not in twins])

    def _outcome_fields(self, sides: tuple[str, ...]) -> tuple[str, ...] | None:
        """The fields that tell the outcome between these sides. None if a match would have none."""
        if sides == EDGE_SIDES or sides in RACE_SIDES:
            return ()
        scores: tuple[str, ...] = SCORES[sides]
        if not all(self.found[field] for field in scores) or self.mapped.get("score"):
            scores = ("score",) if self.found["score"] else ()
        if sides == WINNER_LOSER:
            return scores
        stated = [field for field in ("result", "winner") if self.found[field]]
        flags = WIN_FLAGS if all(self.found[field] for field in WIN_FLAGS) else ()
        return (*scores, *stated, *flags) or None

    def _shape(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The fields of the parties, and those of the outcome. Raises if there are none, or the kind is unclear."""
        optional = {*EVENT_OPTIONALS, *CONTEST_OPTIONALS, *MATCH_OPTIONALS, *PARTY_IDS.values()}
        asked = {field for field, column in self.mapped.items() if column} - optional
        shapes = {}
        for sides in (*SIDES, *RACE_SIDES):
            outcome = self._outcome_fields(sides)
            allowed = {*sides, *(outcome or ()), *(("team", "event") if sides in RACE_SIDES else ())}
            if all(self.found[side] for side in sides) and outcome is not None and asked <= allowed:
                shapes[sides] = outcome
        if len(shapes) > 1 and self.found["matchup"] and name_key(self.found["matchup"][0]) != "matchup":
            shapes.pop(MATCHUP, None)
        possible = [sides for sides in shapes if kind_of_sides(sides) is self.reading.kind]
        possible = possible or [sides for sides in shapes if sides not in RACE_SIDES] or list(shapes)
        if not possible:
            examples = {column: next(filter(None, self.samples.get(column, ())), "") for column in self.columns}
            known = [field for field, columns in self.found.items() if columns]
            raise Unrecognised(for_missing_fields(examples, known, self.reading.kind))
        if kind_of_sides(possible[0]) != kind_of_sides(possible[-1]):
            options = "--model directed or --model bradley-terry"
            raise InputError(f"{listed(self.columns)} could be edges or matches; say which with {options}")

        def preference(sides: tuple[str, ...]) -> tuple[bool, bool]:
            has_scores = sides in SCORES and sides != WINNER_LOSER and SCORES[sides][0] in shapes[sides]
            # Beside a team and its opponent, a column named home may be a flag.
            return has_scores, sides == (TEAM_OPPONENT if TEAM_OPPONENT in shapes else HOME_AWAY)

        sides = HOME_AWAY if HOME_AWAY in possible and TEAM_OPPONENT not in possible else max(possible, key=preference)
        return sides, shapes[sides]

    def _find_optionals(self, sides: tuple[str, ...]) -> list[str]:
        """Settles the columns of the optional fields that go with these sides, and returns those fields."""
        parties = [field for field in (*sides, *(("team",) if sides == STARTER_FIELDS else ())) if field in PARTIES]
        fields = [*parties, *(PARTY_IDS[party] for party in parties if party in PARTY_IDS)]
        for party in PARTY_IDS.keys() & parties:
            self._set(PARTY_IDS[party], self._ids_beside(party))
        self._set("id", self._named(EVENT_IDS[kind_of_sides(sides).plural]))
        self._find_times(sides)
        if sides == EDGE_SIDES:
            return [*fields, *EVENT_OPTIONALS]
        if self._named([{"city"}]):
            self._set("status", [column for column in self.found["status"] if name_key(column) != "state"])
        flags = [own for own in self.found["finished"] if not holds(self.samples.get(own, ()), dates.is_time)]
        self._set("finished", flags)
        self._set("operation", self._named(ALIASES["operation"][:2]))
        if sides in RACE_SIDES:
            self._set("season", self.found["season"] or self._named([{"year"}]))
            self._set("weight", [])
            self._set("id", [] if self.found["event"] else self.found["id"])
            return [*fields, *(("event",) if sides == RANKING else ()), *CONTEST_OPTIONALS, *EVENT_OPTIONALS]
        self._find_venue(sides)
        return [*fields, *MATCH_OPTIONALS, *CONTEST_OPTIONALS, *EVENT_OPTIONALS]

    def _ids_beside(self, party: str) -> list[str]:
        """The column that holds the id of a party whose column holds its name."""
        column = next(iter(self.found[party]), "")
        parent, _, last = column.rpartition(".")
        columns = self._named([id_names_beside(column), id_names_beside(last) if last == "from" else set()])
        is_nested_name = parent and name_key(last) in ("name", "username", "screenname", "handle", "login")
        return columns or ([f"{parent}.id"] if self.open_ended and is_nested_name else [])

    def _find_venue(self, sides: tuple[str, ...]) -> None:
        """In a game log the venue may be a column named home, or one without a name before the second side."""
        second = self.found[sides[-1]][0]
        before = self.columns[: self.columns.index(second)][-1:] if second in self.columns else []
        unnamed = [column for column in before if name_key(column).startswith("unnamed")]
        home = self.found["home"] if sides == TEAM_OPPONENT else []
        self._set("venue", home or self.found["venue"] or (unnamed if sides != HOME_AWAY else []))

    def _find_times(self, sides: tuple[str, ...]) -> None:
        """Finds the date and the time of day by their look, where the names do not give them."""
        found = self.found

        def cells(columns: Sequence[str]) -> Sequence[str]:
            return self.samples.get(columns[0], ()) if columns else ()

        if sides in RACE_SIDES and self.samples:
            self._set("time", [own for own in found["time"] if dates.dates_races(cells([own]), cells(found["event"]))])
        is_clock = holds(cells(found["time"]), dates.CLOCK.fullmatch)
        if "time" in self.mapped and not is_clock:
            self._set("date", found["date"] if not found["time"] else [])
            return
        if self.mapped.get("date") == "":
            self._set("time", [] if is_clock else found["time"])
            return
        self._set("date", [own for own in found["date"] if holds(cells([own]), dates.is_time)] or found["date"])
        if not found["date"] and (is_clock or not found["time"]):
            free = [column for column in self.keys if not any(column in found[field] for field in (*sides, "id"))]
            dated = dates.dated_columns(free, self.samples) or self._named([TIME_NAMES] if self.open_ended else [])
            self._set("time" if holds(cells(dated), dates.NUMBER.fullmatch) and not is_clock else "date", dated)
        if found["date"] and not found["time"] and sides not in RACE_SIDES:
            named = [column for column, key in self.keys.items() if "time" in key and key != "halftime"]
            self._set("time", [column for column in named if holds(cells([column]), dates.CLOCK.fullmatch)])
        elif holds(cells(found["date"]), dates.is_time) and holds(cells(found["time"]), dates.NUMBER.fullmatch):
            self._set("time", found["time"] if holds(cells(found["time"]), dates.is_time) else [])
