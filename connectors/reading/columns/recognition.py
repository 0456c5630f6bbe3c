"""Recognises which column holds which field, by its name and, where there are rows to look at, by its values."""

import re
from collections.abc import Iterator, Sequence
from itertools import product

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.columns.aliases import ALIASES, AUTHORS, POSTS, TIME_NAMES, TIME_WORDS, name_key
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.columns.suggestions import for_unknown_names, for_unused_columns, listed
from shiftwatch.connectors.reading.layout import (
    EDGE_SIDES,
    FIRST_SECOND,
    HOME_AWAY,
    MATCHUP,
    RACE_SIDES,
    RANKING,
    SCORES,
    SIDES,
    STARTER_FIELDS,
    TEAM_OPPONENT,
    WINNER_LOSER,
    Layout,
    check_width,
    kind_of_sides,
)
from shiftwatch.connectors.reading.presets import choice
from shiftwatch.connectors.reading.presets.definition import Preset
from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.wire.events import Reading
from shiftwatch.connectors.wire.times import serial_date
from shiftwatch.core.event_kind import MATCHES, RACES

_EVENT_OPTIONALS = ("weight", "time", "date", "stream", "id")
"""The optional fields of any event."""
_MATCH_OPTIONALS = ("status", "neutral", "venue", "context")
"""The further optional fields of a match."""
_RACE_OPTIONALS = {RANKING: ("event", "context"), STARTER_FIELDS: ("team", "status", "context")}
"""The further optional fields of each form of a race."""
_OTHER_DATES = re.compile("birth|born|dob|updat|modif|retriev|scrap|fetch|edit|delet|join|regist|user|author|expir")
"""Matches the names of date columns that are not the event's time, such as a date of birth."""


class Unrecognised(InputError):
    """The column names do not give the fields that an event needs."""


def recognise(
    columns: Sequence[str], reading: Reading, profile: Profile | None = None, open_ended: bool = False
) -> Layout:
    """Returns the layout of a table with these columns, or raises an InputError that says how to name them.

    With `open_ended` rows, as in JSON, a column that the user names may be nested, or absent from some rows.
    """
    check_width(len(columns))
    recogniser = _Recogniser(columns, reading, profile or Profile(), open_ended)
    if not open_ended and (preset := table_preset(columns, reading)):
        return recogniser.layout_by(preset)
    if reading.preset and reading.preset != choice.NO_PRESET:
        wanted = " or ".join(", ".join(own) for own in choice.candidates(columns, reading, open_ended)[0].recognise)
        raise Unrecognised(f"the preset {reading.preset[0]} needs {wanted}, but found {listed(columns)}")
    return recogniser.layout()


def table_preset(columns: Sequence[str], reading: Reading) -> Preset | None:
    """Returns the preset that recognises a table with these columns, if any."""
    keys = set(map(name_key, columns))
    return choice.best(choice.candidates(columns, reading, of_json=False), lambda path: name_key(path) in keys)


class _Recogniser:
    """The working state of one call to `recognise`.

    `mapped` holds the columns that the user gave for fields, `words` the `name_key` of every other column, and `found`
    each field's candidate columns.
    """

    def __init__(self, columns: Sequence[str], reading: Reading, profile: Profile, open_ended: bool) -> None:
        self.columns, self.reading, self.profile, self.open_ended = columns, reading, profile, open_ended
        self.mapped = {field: name and self._column(name) for field, name in reading.mapping}
        self.words = {column: name_key(column) for column in columns if column not in self.mapped.values()}
        self.found = {field: self._candidates(field) for field in ALIASES}
        self.guessed = set[str]()

    def layout(self) -> Layout:
        self._refine_sides()
        sides, outcome = (race, ()) if (race := self._race_shape()) else self._choose_shape()
        self._refine_times(sides)
        self.guessed |= {"context"} - self.mapped.keys()
        optional = [*_RACE_OPTIONALS.get(sides, _MATCH_OPTIONALS if sides != EDGE_SIDES else ()), *_EVENT_OPTIONALS]
        wanted = dict.fromkeys([*sides, *outcome, *optional])
        fields = [field for field in wanted if self.found[field] and self._suits(field, sides)]
        for field in fields:
            if len(self.found[field]) > 1 and field not in self.guessed and not (self.open_ended and field in optional):
                options = " or ".join(shell_option("--map", f"{field}={column}") for column in self.found[field])
                raise InputError(f"more than one of {listed(self.columns)} could be the {field}; choose with {options}")
        chosen = {field: self.found[field][0] for field in fields}
        where = tuple(each._replace(column=self._column(each.column)) for each in self.reading.where)
        posts = sides == EDGE_SIDES and (
            name_key(chosen["target"]) in POSTS or ("target" in self.mapped and name_key(chosen["target"]) != "target")
        )
        venues = (cell for field in ("venue", "opponent") for cell in self.profile.values(chosen.get(field, "")))
        blank_is_home = any(cell.startswith("@") for cell in venues)
        spare = [c for c in self.words if c not in chosen.values() and all(each.column != c for each in where)]
        doubts = tuple(for_unused_columns(spare, chosen, self.guessed, self.mapped, self.profile, self.open_ended))
        return Layout(sides, tuple(chosen.items()), where, frozenset(self.guessed), posts, blank_is_home, doubts)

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
        ]
        found = {path: column for path, column in paths.items() if column} | {
            name: self._column(name) for name in named
        }
        return choice.layout_for(preset, self.reading, tuple(found.items()))

    def _column(self, name: str) -> str:
        """Returns the column that the user means by `name`.

        Failing an exact match, case and punctuation are ignored.
        """
        if name in self.columns:
            return name
        alike = [column for column in self.columns if name_key(column) == name_key(name)]
        if len(alike) == 1 or self.open_ended:
            return alike[0] if len(alike) == 1 else name
        raise Unrecognised(f'"{name}" names {"several" if alike else "none"} of {listed(self.columns)}')

    def _candidates(self, field: str) -> list[str]:
        if field in self.mapped:
            return [self.mapped[field]] if self.mapped[field] else []
        return [field] if field in self.words else next(self._tiers(field), [])

    def _tiers(self, field: str) -> Iterator[list[str]]:
        """Yields the columns that match each tier of the field's aliases, leaving out tiers that match none."""
        by_tier = ([column for column, word in self.words.items() if word in tier] for tier in ALIASES[field])
        return filter(None, by_tier)

    def _guess(self, field: str, columns: Sequence[str]) -> None:
        if field not in self.mapped:
            self.found[field] = list(columns)
            self.guessed.add(field)

    def _refine_sides(self) -> None:
        """Corrects the candidates for the sides and scores, where column names alone would mislead."""
        self._drop_flag_target()
        self._author_before_app()
        for sides in SIDES[:-1]:
            self._pair_same_kind(*sides)
        self._drop_flag_sides()
        if "matchup" not in self.mapped:
            self.found["matchup"] = list(filter(self._holds_both_sides, self.found["matchup"]))
        self._find_twin_scores()
        has_sides = any(self.found[side] for side in (*HOME_AWAY, *FIRST_SECOND))
        if self.found["winner"] and not self._shapes() and not has_sides:
            self._sides_from_winner()

    def _author_before_app(self) -> None:
        """Drops a column named "source" if there is an author too. In an export of posts it holds the app.

        Beside a column named "target" it stays, unless the targets are among the authors and not among the sources.
        """
        source, target = (next(iter(self.found[side]), "") for side in EDGE_SIDES)
        senders = AUTHORS.union(*ALIASES["source"])
        authors = [column for column, word in self.words.items() if word in senders and "source" not in word]
        if self.words.get(source) != "source" or not authors:
            return
        overlap = self.profile.overlap
        if name_key(target) != "target" or (overlap(authors[0], target) and not overlap(source, target)):
            self._drop(source, "source")

    def _drop_flag_target(self) -> None:
        """Drops a column named "retweeted" that only says whether a post was."""
        target = next(iter(self.found["target"]), "")
        if self.words.get(target) == "retweeted" and self.profile.flags(target):
            self._drop(target, "target")

    def _drop(self, column: str, field: str) -> None:
        del self.words[column]
        self.found[field] = self._candidates(field)

    def _pair_same_kind(self, one: str, other: str) -> None:
        """Where one side has names and the other has ids, chooses two columns whose values overlap instead."""
        if not {one, other} & self.mapped.keys():
            pairs = product(self._tiers(one), self._tiers(other))
            meeting = [(ours, theirs) for ours, theirs in pairs if self.profile.overlap(ours[0], theirs[0])]
            kinds = {self.profile.numbers(columns[0]) for columns in (self.found[one], self.found[other]) if columns}
            if meeting and len(kinds) > 1:
                self.found[one], self.found[other] = meeting[0]

    def _drop_flag_sides(self) -> None:
        """Drops a side that holds flags, if other columns name the teams. A home column of flags is the venue."""
        other_teams = self.found["team"] + self.found["first"]
        for side in {"home", "away", "loser"} - self.mapped.keys():
            if self.found[side] and self.profile.flags(self.found[side][0]) and other_teams:
                self.found["venue"] = self.found["venue"] or (self.found[side] if side == "home" else [])
                self.found[side] = []

    def _holds_both_sides(self, column: str) -> bool:
        if self.open_ended:
            return self.words[column] == "matchup"
        return self.profile.holds(column, lambda cell: results.matchup(cell)[0])

    def _find_twin_scores(self) -> None:
        """Takes for the scores two columns with the same name, such as PTS, that each follow a team's column.

        Beside a winner and a loser, they may be anywhere.
        """
        for sides in (HOME_AWAY, FIRST_SECOND):
            if all(self.found[side] and self.found[side][0] in self.columns[:-1] for side in sides):
                twins = [self.columns[self.columns.index(self.found[side][0]) + 1] for side in sides]
                if name_key(twins[0]) == name_key(twins[1]) and all(map(self.profile.scores, twins)):
                    for field, column in zip(SCORES[sides], twins, strict=True):
                        self.found[field] = self.found[field] or [column]

        twins = [c for c in self.found["team_score"] if self.profile.scores(c)]
        if len(twins) == 2 and name_key(twins[0]) == name_key(twins[1]):
            for field, column in zip(SCORES[WINNER_LOSER], twins, strict=True):
                self.found[field] = self.found[field] or [column]

    def _sides_from_winner(self) -> None:
        """Takes two columns for the sides, whatever their names, if the winner column mostly repeats one of them."""
        others = {column: cells for column, cells in self.profile.cells.items() if column not in self.found["winner"]}
        if (pair := Profile(others).sides()) and self.profile.winner(pair) in self.found["winner"]:
            for field, column in zip(FIRST_SECOND, pair, strict=True):
                self._guess(field, [column])

    def _outcome_fields(self, sides: tuple[str, ...]) -> tuple[str, ...] | None:
        """Returns the fields that give the outcome for these sides. None if a match would have no outcome."""
        found, profile = self.found, self.profile
        if sides == EDGE_SIDES:
            return ()
        scores = SCORES[sides]
        scored = all(found[field] for field in scores)
        line = any("score" in self.mapped or not profile.values(c) or profile.scorelines(c) for c in found["score"])
        if sides == WINNER_LOSER:
            return (*(scores if scored else ("score",) * line), "draw")
        stated = tuple(field for field in ("result", "winner") if found[field] and self._may_hold_results(field, sides))
        options = [scores * scored, ("score",) * line, stated]
        # A lone score may be anything, so without values to judge it by, a result comes first.
        options = options if profile.cells else [options[0], options[2], options[1]]
        asked = [option for option in options if self.mapped.keys() & set(option)]
        return next(filter(None, asked or options), None)

    def _may_hold_results(self, field: str, sides: tuple[str, ...]) -> bool:
        """Whether the field's column could hold results: only a few words, a known word, or the sides' names."""
        column, profile = self.found[field][0], self.profile
        side_columns = [self.found[side][0] for side in sides]
        rows = zip(*(profile.cells.get(name, ()) for name in (column, *side_columns)), strict=False)
        naming = any(cell in named for cell, *named in rows)
        return field in self.mapped or naming or profile.results(column)

    def _shapes(self) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
        """Returns each pair of side fields and outcome fields that the columns and the user's mapping allow."""
        asked = {field for field, column in self.mapped.items() if column} - {*_EVENT_OPTIONALS, *_MATCH_OPTIONALS}
        shapes = ((sides, self._outcome_fields(sides)) for sides in SIDES if all(self.found[side] for side in sides))
        return [(sides, outcome) for sides, outcome in shapes if outcome is not None and asked <= {*sides, *outcome}]

    def _race_shape(self) -> tuple[str, ...] | None:
        """Returns the fields of a race, if the columns have them and no edge or match is more likely."""
        asked = {field for field, column in self.mapped.items() if column} - set(_EVENT_OPTIONALS)
        for sides in RACE_SIDES:
            if not (all(self.found[field] for field in sides) and asked <= {*sides, *_RACE_OPTIONALS[sides]}):
                continue
            if self.reading.kind is RACES or asked & set(sides) or not self._shapes():
                self.found["team"] = [c for c in self.found["team"] if c not in self.found["competitor"]]
                # In a race's results, a column called time usually holds how long each starter took.
                if "time" not in self.mapped and self.profile.cells:
                    self.found["time"] = list(filter(self._dates_races, self.found["time"]))
                return sides
        return None

    def _dates_races(self, column: str) -> bool:
        profile, race = self.profile, next(iter(self.found["event"]), "")
        return profile.times(column) or (profile.holds(column, serial_date) and profile.goes_with(column, race))

    def _choose_shape(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Returns the best of `_shapes`, and guesses its venue and id.

        Raises if there is none, or the kind is unclear.
        """
        shapes = self._shapes()
        shapes = [shape for shape in shapes if kind_of_sides(shape[0]) == self.reading.kind] or shapes
        if not shapes:
            known = {field: columns[0] for field, columns in self.found.items() if columns}
            raise Unrecognised(for_unknown_names(self.columns, known, self.profile, self.reading))
        if kind_of_sides(shapes[0][0]) != kind_of_sides(shapes[-1][0]):
            options = "--model directed or --model bradley-terry"
            raise InputError(f"{listed(self.columns)} could be edges or matches; say which with {options}")
        # Prefer a home side, or two sides with scores. Otherwise the order of SIDES decides.
        sides, outcome = min(shapes, key=lambda shape: shape[0] != HOME_AWAY and shape[1] != SCORES[FIRST_SECOND])
        if sides == WINNER_LOSER:
            self.guessed |= set(outcome) - self.mapped.keys()
        uncertain = {"status", "venue"} if sides == HOME_AWAY or self.open_ended else {"status"}
        self.guessed |= uncertain - self.mapped.keys()
        if sides != EDGE_SIDES and not self.found["venue"]:
            self._guess("venue", [c for c in self.words if "@" in self.profile.values(c) and self.profile.venues(c)])
        if sides in (TEAM_OPPONENT, MATCHUP) and not self.found["id"]:
            self._guess("id", [column for column, word in self.words.items() if word in ("gameid", "matchid")])
        return sides, outcome

    def _suits(self, field: str, sides: tuple[str, ...]) -> bool:
        """Whether the field's first candidate should be used with these sides."""
        column = self.found[field][0]
        if field in self.mapped:
            return True
        if field == "venue":
            return self.profile.venues(column) or (self.open_ended and sides != WINNER_LOSER)
        if field == "id" and sides in RACE_SIDES:
            return sides == RANKING and not self.found["event"]
        if field == "weight":
            return kind_of_sides(sides) is MATCHES and self.profile.holds(column, str.isdecimal)
        if field == "neutral":
            return sides in (HOME_AWAY, TEAM_OPPONENT, MATCHUP)
        return not (field == "date" and self.mapped.get("time") and not self.profile.clocks(self.mapped["time"]))

    def _refine_times(self, sides: tuple[str, ...]) -> None:
        """Guesses the date and time where column names do not give them. Drops a time column of other numbers."""
        found, profile, words = self.found, self.profile, self.words
        if "" in (self.mapped.get("time"), self.mapped.get("date")) and not any(map(self.mapped.get, ("time", "date"))):
            # The user turned off the time or the date. A time of day is of no use without a date.
            found["time"] = [column for column in found["time"] if not profile.clocks(column)]
            return
        found["date"] = list(filter(profile.times, found["date"])) or found["date"]
        time = found["time"][0] if found["time"] else None
        if not found["date"] and (not time or profile.clocks(time)):
            free = [c for c in words if not any(c in found[side] for side in (*sides, "id"))]
            dated = [
                c
                for c in free
                if profile.times(c)
                and (TIME_WORDS.search(words[c]) or not profile.numbers(c))
                and not _OTHER_DATES.search(words[c])
            ]
            dated += [column for column in free if self.open_ended and words[column] in TIME_NAMES]
            dated.sort(key=lambda column: not TIME_WORDS.search(words[column]))
            self._guess("time" if dated and profile.numbers(dated[0]) and not time else "date", dated)
        if not found["date"] or "time" in self.mapped:
            return
        if not time and sides not in RACE_SIDES:
            named = [column for column, word in words.items() if "time" in word and word != "halftime"]
            self._guess("time", list(filter(profile.clocks, named)))
        elif time and profile.times(found["date"][0]) and profile.numbers(time) and not profile.times(time):
            found["time"] = []
