"""Finds suspicious names: two spellings of one account, ids that were rounded, and placeholders such as "unknown"."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR, STARTER, kind_codes, numbers
from shiftwatch.connectors.wire.events import folded
from shiftwatch.core.event_kind import MATCHES

_SAMPLE_EVENTS = 20_000
"""The most events that are checked."""
_PLACEHOLDERS = {
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "nil",
    "undefined",
    "unknown",
    "[deleted]",
    "[removed]",
    "deleted",
    "redacted",
    "tbd",
    "bye",
    "-",
}
"""Names, in lower case, that usually stand for a missing account or team."""
_LINEUP_SEPARATORS = ("/", "&", "+", ";", "|")
_HASHES = "hashes"
_SORTS = {
    "numbers": r"^\d+$",
    _HASHES: r"^[0-9a-f]{32,}$",
    "addresses": r"^[a-z]+:\S|^\S+@",
    "names with spaces": r"\S \S",
}
"""The sorts of name besides plain handles, each with a pattern."""
_MIN_SORT_SHARE = 0.7
"""A column holds a sort of name if this share of its names do."""
_TOP_NAMES = 5
"""The number of each side's commonest names that are checked for placeholders."""


def name_warnings(events: pa.RecordBatch, columns: dict[str, str] | None = None) -> list[str]:
    """Returns warnings about the events' names. `columns` maps "first" and "second" to their columns, if known."""
    sample = events[:_SAMPLE_EVENTS]
    sides = {side: pc.split_pattern(sample[side], MEMBER_SEPARATOR).flatten() for side in ("first", "second")}
    names, doubts = pc.unique(pa.concat_arrays(list(sides.values()))), []
    if len(rounded := names.filter(pc.match_substring_regex(names, r"^\d([.,]\d{1,14})?[Ee]\+\d\d$"))):
        doubts.append(
            f"names such as {rounded[0]} are ids that a spreadsheet has rounded, "
            "so different accounts are merged; export them again as text"
        )
    spellings: dict[str, str] = {}
    if pc.any(pc.match_substring_regex(names, r"^[@#]|\.0$|\p{Lu}")).as_py():
        pairs = ((spellings.setdefault(folded(name), name), name) for name in names.to_pylist())
        if twins := [(earlier, name) for earlier, name in pairs if earlier != name]:
            more = f", as do {len(twins) - 1:,} more pairs" * (len(twins) > 1)
            doubts.append(
                f"{twins[0][0]} and {twins[0][1]} count as different names{more}; --fold-names makes them one"
            )
    for side, own in sides.items():
        counts = pc.value_counts(own)
        top = counts.field("values").take(pc.top_k_unstable(counts.field("counts"), _TOP_NAMES)).to_pylist()
        for name in (name for name in top if name.lower() in _PLACEHOLDERS):
            remedy = shell_option("--where", f"{(columns or {}).get(side, 'COLUMN')}!={name}")
            doubts.append(f"{name} is among the commonest names, but may stand for nobody; {remedy} leaves it out")
    if len(matches := sample.filter(kind_codes(sample) == MATCHES.code)) > 1:
        for separator in _LINEUP_SEPARATORS:
            if all(pc.all(pc.match_substring(matches[side], separator)).as_py() for side in sides):
                remedy = shell_option("--split", f"first={separator}")
                doubts.append(f"a side such as {matches['first'][0]} counts as one name; {remedy} rates its members")
    return list(dict.fromkeys([*doubts, *_race_warnings(sample.filter(pc.equal(sample["outcome"], STARTER)))]))


def _race_warnings(starters: pa.RecordBatch) -> Iterator[str]:
    if len(starters) < 2:
        return
    if len(pc.unique(starters["id"])) == len(starters):
        yield "no two rows share an event, so nobody is compared; --map event=COLUMN names the race's column"
    if not (finished := numbers(starters, "home") == 1).any():
        yield "no starter has a position and the status finished; --map status= ignores the status"
    elif (numbers(starters, "margin")[finished] == 0).any():
        yield "the position 0 is taken to be ahead of 1; if it means no finish, leave those cells empty"


def unlike_ends(events: pa.RecordBatch, columns: dict[str, str], by_preset: bool) -> list[str]:
    """Returns a warning if an edge's two ends are different sorts of name, so that no account can be at both.

    A preset has chosen its ends on purpose, so there only pseudonyms at one end are a doubt.
    """
    sorts = []
    for side in columns:
        names = pc.unique(events[side][:_SAMPLE_EVENTS])
        shares = {sort: pc.mean(pc.match_substring_regex(names, pattern)).as_py() for sort, pattern in _SORTS.items()}
        sort = next((sort for sort, share in shares.items() if share >= _MIN_SORT_SHARE), "handles")
        sorts.append((sort, names[0], len(names), max(shares.values())))
    (one, ours, *_), (other, theirs, *_) = sorts
    # A few names, or a mix of sorts, say nothing.
    if one == other or any(
        count < 3 or (sort == "handles" and share > 1 - _MIN_SORT_SHARE) for sort, _, count, share in sorts
    ):
        return []
    source, target = columns.values()
    unlike = f"{source} holds {one}, such as {ours}, but {target} holds {other}, such as {theirs}"
    if by_preset:
        return [f"{unlike}, so an account has two names; export it without pseudonyms"] * (_HASHES in (one, other))
    return [f"{unlike}; if both are accounts, --map should choose two columns of one sort"]
