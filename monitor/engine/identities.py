"""Says who a party is, where events have ids beside names.

A party keeps the name under which its id was first seen. A namesake gets its id after the name.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import MEMBER_SEPARATOR, ROLE_SEPARATOR, text_buffers, text_column
from shiftwatch.core.native.arrays import Array, Ids, Ints, grown
from shiftwatch.core.native.name_table import UNKNOWN, NameTable, fingerprints
from shiftwatch.core.native.state import Stateful

_NO_LIMIT = 2**31 - 1
_BY_SPELLING = "\0\0"
"""The prefix of a key that is no id, but a name in lower case."""
_NO_OWNER = np.uint64(0)


class Identities(Stateful):
    """One stream's table from ids to the names that are shown."""

    keys: NameTable
    shown: Ids
    """By key: the number of its name in `names`."""
    names: NameTable
    owners: Array
    """By name: the fingerprint of the id that has it."""

    def __init__(self) -> None:
        self.keys = NameTable()
        self.shown = np.zeros(0, np.int32)
        self.names = NameTable()
        self.owners = np.zeros(0, np.uint64)

    def resolve(self, names: pa.StringArray, ids: pa.StringArray, ignore_case: bool) -> pa.StringArray:
        """The name to show for each party, in event order. `ids` may have nulls."""
        if ids.null_count == len(ids) and len(distinct := names.unique()) < len(names):
            return self.resolve(distinct, ids[: len(distinct)], ignore_case).take(pc.index_in(names, distinct))
        if ignore_case:
            ids = pc.coalesce(ids, pc.binary_join_element_wise(_BY_SPELLING, pc.utf8_lower(names), ""))
        has_id = ids.is_valid()
        own_ids = ids.filter(has_id)
        known = self.keys.count
        numbers = self.keys.ids(text_buffers(own_ids), _NO_LIMIT)
        if self.keys.count > known:
            firsts = np.flatnonzero(numbers > np.maximum.accumulate(np.append(known - 1, numbers))[:-1])
            self.shown = grown(self.shown, self.keys.count)
            self.shown[known : self.keys.count] = self._claim(names.filter(has_id).take(firsts), own_ids.take(firsts))
        shown = text_column(*self.names.texts(self.shown[numbers].astype(np.int64))).cast(pa.string())
        return pc.replace_with_mask(names, has_id, shown)

    def keep(self, remembered: NameTable) -> None:
        """Drops the parties whose names the stream has forgotten."""
        is_kept = remembered.ids(self.names.texts(np.arange(self.names.count)), 0) != UNKNOWN
        keys = np.flatnonzero(is_kept[self.shown[: self.keys.count]])
        self.keys = self.keys.only(keys)
        self.shown = (np.cumsum(is_kept, dtype=np.int32) - 1)[self.shown[keys]]
        self.owners = self.owners[: self.names.count][is_kept]
        self.names = self.names.only(np.flatnonzero(is_kept))

    def values_to_save(self) -> dict[str, Array]:
        return {"shown": self.shown[: self.keys.count], "owners": self.owners[: self.names.count]}

    def _claim(self, names: pa.StringArray, keys: pa.StringArray) -> Ints:
        """Gives each new key a name. Returns the names' numbers."""
        ids = pc.replace_substring_regex(keys, f"^[a-z]+{ROLE_SEPARATOR}", "")
        is_spelling = pc.starts_with(keys, _BY_SPELLING).to_numpy(zero_copy_only=False)
        owners = np.where(is_spelling, _NO_OWNER, fingerprints(*text_buffers(ids)))
        numbers = self.names.ids(text_buffers(names), _NO_LIMIT).astype(np.int64)
        self.owners = grown(self.owners, self.names.count + len(numbers))
        free = np.flatnonzero((self.owners[numbers] == _NO_OWNER) & ~is_spelling)
        _, firsts = np.unique(numbers[free], return_index=True)
        self.owners[numbers[free[firsts]]] = owners[free[firsts]]
        namesakes = np.flatnonzero((self.owners[numbers] != owners) & ~is_spelling)
        if len(namesakes):
            marked = pc.binary_join_element_wise(names.take(namesakes), " (", ids.take(namesakes), ")", "")
            numbers[namesakes] = self.names.ids(text_buffers(marked), _NO_LIMIT)
            self.owners[numbers[namesakes]] = owners[namesakes]
        return numbers


def identified(events: pa.RecordBatch, identities: Identities, ignore_case: bool) -> pa.RecordBatch:
    """Returns the events with each party under the name that is shown for it."""
    interleaving = np.arange(2 * len(events)).reshape(2, -1).T.ravel()
    sides = pa.concat_arrays([events["first"], events["second"]]).take(interleaving)
    ids = pa.concat_arrays([events["first_id"], events["second_id"]]).take(interleaving)
    lineups = pc.split_pattern(sides, MEMBER_SEPARATOR)
    names = lineups.flatten()
    if len(names) > len(sides):
        is_single = pc.equal(pc.list_value_length(lineups), 1)
        ids = pc.if_else(is_single, ids, None).take(pc.list_parent_indices(lineups))
    shown = identities.resolve(names, ids, ignore_case)
    if shown.equals(names):
        return events
    sides = pc.binary_join(pa.ListArray.from_arrays(lineups.offsets, shown), MEMBER_SEPARATOR)
    for offset, name in enumerate(("first", "second")):
        events = events.set_column(
            events.schema.get_field_index(name), name, sides.take(np.arange(offset, len(sides), 2))
        )
    return events
