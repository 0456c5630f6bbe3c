"""Which column holds which field: by its name, and where there are rows to look at, by its values."""

import re
from collections.abc import Iterator, Sequence
from itertools import product

from shiftwatch.connectors.errors import InputError, shell_option
from shiftwatch.connectors.reading.columns import suggestions
from shiftwatch.connectors.reading.columns.aliases import ALIASES, AUTHORS, POSTS, TIMELY, TIMES, plain
from shiftwatch.connectors.reading.columns.profile import Profile
from shiftwatch.connectors.reading.columns.suggestions import listed
from shiftwatch.connectors.reading.layout import (
    DECIDED,
    EDGE_SIDES,
    HOSTED,
    LOGGED,
    MATCHUP,
    PAIRED,
    SCORES,
    SIDES,
    Layout,
    kind_of_sides,
)
from shiftwatch.connectors.reading.values import results
from shiftwatch.connectors.wire.events import Reading

_ANY_EVENT = ("weight", "time", "date", "stream", "id")
_ANY_MATCH = ("status", "neutral", "venue")
_NOT_THE_EVENTS = re.compile("birth|born|dob|updat|modif|retriev|scrap|fetch|edit|delet|join|regist|user|author|expir")


class Unrecognised(InputError):
    """These are not the names of an event's fields."""


def recognise(
    columns: Sequence[str], reading: Reading, profile: Profile | None = None, open_ended: bool = False
) -> Layout:
    """With `open_ended` rows, as in JSON, a column that the user names may be nested, or absent from some."""
    return _Recogniser(columns, reading, profile or Profile(), open_ended).layout()


class _Recogniser:
    def __init__(self, columns: Sequence[str], reading: Reading, profile: Profile, open_ended: bool) -> None:
        self.columns, self.reading, self.profile, self.open_ended = columns, reading, profile, open_ended
        self.mapped = {field: name and self._column(name) for field, name in reading.mapping}
        self.words = {column: plain(column) for column in columns if column not in self.mapped.values()}
        self.found = {field: self._candidates(field) for field in ALIASES}
        self.guessed = set[str]()

    def layout(self) -> Layout:
        self._judge_sides()
        sides, evidence = self._shape()
        self._judge_times(sides)
        optional = [*(_ANY_MATCH if sides != EDGE_SIDES else ()), *_ANY_EVENT]
        fields = [
            field
            for field in dict.fromkeys([*sides, *evidence, *optional])
            if self.found[field] and self._suits(field, sides)
        ]
        for field in fields:
            if len(self.found[field]) > 1 and field not in self.guessed and not (self.open_ended and field in optional):
                options = " or ".join(shell_option("--map", f"{field}={column}") for column in self.found[field])
                raise InputError(f"more than one of {listed(self.columns)} could be the {field}; choose with {options}")
        chosen = {field: self.found[field][0] for field in fields}
        where = tuple(each._replace(column=self._column(each.column)) for each in self.reading.where)
        posts = sides == EDGE_SIDES and (
            plain(chosen["target"]) in POSTS or ("target" in self.mapped and plain(chosen["target"]) != "target")
        )
        marked = any(
            "@" in "".join(v[0] for v in self.profile.values(chosen.get(f, ""))) for f in ("venue", "opponent")
        )
        spare = [c for c in self.words if c not in chosen.values() and all(each.column != c for each in where)]
        doubts = tuple(suggestions.on_unused(spare, chosen, self.guessed, self.mapped, self.profile, self.open_ended))
        return Layout(sides, tuple(chosen.items()), where, frozenset(self.guessed), posts, marked, doubts)

    def _column(self, name: str) -> str:
        if name in self.columns:
            return name
        alike = [column for column in self.columns if plain(column) == plain(name)]
        if len(alike) == 1 or self.open_ended:
            return alike[0] if len(alike) == 1 else name
        raise Unrecognised(f'"{name}" names {"several" if alike else "none"} of {listed(self.columns)}')

    def _candidates(self, field: str) -> list[str]:
        if field in self.mapped:
            return [self.mapped[field]] if self.mapped[field] else []
        return [field] if field in self.words else next(self._tiers(field), [])

    def _tiers(self, field: str) -> Iterator[list[str]]:
        return filter(
            None, ([column for column, word in self.words.items() if word in tier] for tier in ALIASES[field])
        )

    def _guess(self, field: str, columns: Sequence[str]) -> None:
        if field not in self.mapped:
            self.found[field] = list(columns)
            self.guessed.add(field)

    def _judge_sides(self) -> None:
        self._author_before_app()
        for sides in SIDES[:-1]:
            self._like_with_like(*sides)
        self._no_flag_for_a_team()
        if "matchup" not in self.mapped:
            self.found["matchup"] = list(filter(self._holds_both_sides, self.found["matchup"]))
        self._twin_scores()
        if self.found["winner"] and not self._shapes() and not any(self.found[side] for side in (*HOSTED, *PAIRED)):
            self._sides_of_the_winner()

    def _author_before_app(self) -> None:
        """In an export of posts, source is the app that sent them."""
        target = plain(self.found["target"][0]) if self.found["target"] else None
        of_posts = AUTHORS & set(self.words.values()) and (target is None or target in POSTS)
        if of_posts and "source" not in self.mapped and "source" in map(plain, self.found["source"]):
            del self.words[self.found["source"][0]]
            self.found["source"] = self._candidates("source")

    def _like_with_like(self, one: str, other: str) -> None:
        """Names on one side and ids on the other would never meet."""
        if not {one, other} & self.mapped.keys():
            pairs = product(self._tiers(one), self._tiers(other))
            meeting = [(ours, theirs) for ours, theirs in pairs if self.profile.overlap(ours[0], theirs[0])]
            kinds = {self.profile.numbers(columns[0]) for columns in (self.found[one], self.found[other]) if columns}
            if meeting and len(kinds) > 1:
                self.found[one], self.found[other] = meeting[0]

    def _no_flag_for_a_team(self) -> None:
        """Beside other columns of teams, a home of 0 or 1 says where the first played, and a winner says who won."""
        for side in {"home", "away", "loser"} - self.mapped.keys():
            if (
                self.found[side]
                and self.profile.flags(self.found[side][0])
                and self.found["team"] + self.found["first"]
            ):
                self.found["venue"] = self.found["venue"] or (self.found[side] if side == "home" else [])
                self.found[side] = []

    def _holds_both_sides(self, column: str) -> bool:
        if self.open_ended:
            return self.words[column] == "matchup"
        return self.profile.holds(column, lambda cell: results.matchup(cell)[0])

    def _twin_scores(self) -> None:
        """Two columns of one name, such as PTS, each just after its team."""
        for sides in (HOSTED, PAIRED):
            if all(self.found[side] and self.found[side][0] in self.columns[:-1] for side in sides):
                twins = [self.columns[self.columns.index(self.found[side][0]) + 1] for side in sides]
                if plain(twins[0]) == plain(twins[1]) and all(map(self.profile.scores, twins)):
                    for field, column in zip(SCORES[sides], twins, strict=True):
                        self.found[field] = self.found[field] or [column]

    def _sides_of_the_winner(self) -> None:
        """Whatever two columns are called, they are the sides if the winner is always one of them."""
        others = Profile(
            {column: cells for column, cells in self.profile.cells.items() if column not in self.found["winner"]}
        )
        if (pair := others.sides()) and self.profile.winner(pair) in self.found["winner"]:
            for field, column in zip(PAIRED, pair, strict=True):
                self._guess(field, [column])

    def _evidence(self, sides: tuple[str, ...]) -> tuple[str, ...] | None:
        """The fields that say who won, or None if there are none."""
        found, profile = self.found, self.profile
        if sides == EDGE_SIDES:
            return ()
        scores = SCORES[sides]
        scored = all(found[field] for field in scores)
        line = any("score" in self.mapped or not profile.values(c) or profile.scorelines(c) for c in found["score"])
        if sides == DECIDED:
            return (*(scores if scored else ("score",) * line), "draw")
        said = tuple(field for field in ("result", "winner") if found[field] and self._may_say(field, sides))
        options = [scores * scored, ("score",) * line, said]
        # A lone score may be anything, so without values to judge it by, a result comes first.
        options = options if profile.cells else [options[0], options[2], options[1]]
        asked = [option for option in options if self.mapped.keys() & set(option)]
        return next(filter(None, asked or options), None)

    def _may_say(self, field: str, sides: tuple[str, ...]) -> bool:
        """Whether a column could hold results: a few words, some that are known, or the sides' names."""
        column, profile = self.found[field][0], self.profile
        rows = zip(
            *(profile.cells.get(name, ()) for name in (column, *(self.found[side][0] for side in sides))), strict=False
        )
        naming = any(cell in named for cell, *named in rows)
        return field in self.mapped or naming or profile.results(column)

    def _shapes(self) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
        asked = {field for field, column in self.mapped.items() if column} - {*_ANY_EVENT, *_ANY_MATCH}
        shapes = ((sides, self._evidence(sides)) for sides in SIDES if all(self.found[side] for side in sides))
        return [
            (sides, evidence) for sides, evidence in shapes if evidence is not None and asked <= {*sides, *evidence}
        ]

    def _shape(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        shapes = self._shapes()
        shapes = [shape for shape in shapes if kind_of_sides(shape[0]) == self.reading.kind] or shapes
        if not shapes:
            known = {field: columns[0] for field, columns in self.found.items() if columns}
            raise Unrecognised(suggestions.for_unknown_names(self.columns, known, self.profile, self.reading.kind))
        if kind_of_sides(shapes[0][0]) != kind_of_sides(shapes[-1][0]):
            options = "--model directed or --model bradley-terry"
            raise InputError(f"{listed(self.columns)} could be edges or matches; say which with {options}")
        # A winner and a loser say as much as anything but scores, or a home side, can.
        sides, evidence = min(shapes, key=lambda shape: shape[0] != HOSTED and shape[1] != SCORES[PAIRED])
        if sides == DECIDED:
            self.guessed |= set(evidence) - self.mapped.keys()
        self.guessed |= ({"status", "venue"} if sides == HOSTED or self.open_ended else {"status"}) - self.mapped.keys()
        if sides != EDGE_SIDES and not self.found["venue"]:
            self._guess("venue", [c for c in self.words if "@" in self.profile.values(c) and self.profile.venues(c)])
        if sides in (LOGGED, MATCHUP) and not self.found["id"]:
            self._guess("id", [column for column, word in self.words.items() if word in ("gameid", "matchid")])
        return sides, evidence

    def _suits(self, field: str, sides: tuple[str, ...]) -> bool:
        column = self.found[field][0]
        if field in self.mapped:
            return True
        if field == "venue":
            return self.profile.venues(column) or (self.open_ended and sides != DECIDED)
        if field == "weight":
            return sides != EDGE_SIDES and self.profile.holds(column, str.isdecimal)
        if field == "neutral":
            return sides in (HOSTED, LOGGED, MATCHUP)
        return not (field == "date" and self.mapped.get("time") and not self.profile.clocks(self.mapped["time"]))

    def _judge_times(self, sides: tuple[str, ...]) -> None:
        found, profile, words = self.found, self.profile, self.words
        if "" in (self.mapped.get("time"), self.mapped.get("date")) and not any(map(self.mapped.get, ("time", "date"))):
            # To do without the one is to do without the other, unless it stands by itself.
            found["time"] = [column for column in found["time"] if not profile.clocks(column)]
            return
        time = found["time"][0] if found["time"] else None
        if not found["date"] and (not time or profile.clocks(time)):
            free = [c for c in words if not any(c in found[side] for side in (*sides, "id"))]
            dated = [
                c
                for c in free
                if profile.times(c)
                and (TIMELY.search(words[c]) or not profile.numbers(c))
                and not _NOT_THE_EVENTS.search(words[c])
            ]
            dated += [column for column in free if self.open_ended and words[column] in TIMES]
            dated.sort(key=lambda column: not TIMELY.search(words[column]))
            self._guess("time" if dated and profile.numbers(dated[0]) and not time else "date", dated)
        if not found["date"] or "time" in self.mapped:
            return
        if not time:
            self._guess(
                "time",
                [
                    column
                    for column, word in words.items()
                    if "time" in word and profile.clocks(column) and word != "halftime"
                ],
            )
        elif profile.times(found["date"][0]) and profile.numbers(time) and not profile.times(time):
            found["time"] = []
