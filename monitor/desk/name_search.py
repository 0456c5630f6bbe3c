"""Finds the account or competitor whom a user means, or those who come near."""

import re
from difflib import get_close_matches

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shiftwatch.connectors.wire.batch import text_column
from shiftwatch.core.native.arrays import Flags, Ints
from shiftwatch.core.native.name_table import NameTable

_MAX_SUGGESTIONS = 5
_MAX_COMPARED = 5000
"""The most names among which a misspelling is looked for."""
_BETWEEN_MEMBERS = re.compile(r"\s*[/&+|;,]\s*| and ")


class UnknownName(LookupError):
    """Nobody has this name. `suggestions` are near ones."""

    def __init__(self, name: str, suggestions: list[str]) -> None:
        hint = f" Did you mean {' or '.join(suggestions)}?" if suggestions else ""
        super().__init__(f"This stream has nobody called {name}.{hint}")
        self.suggestions = suggestions


class NameSearch:
    """Searches some of a table's names. Case, accents, spaces and a leading @ or # do not count."""

    def __init__(self, names: NameTable, ids: Ints, prominence: Ints | None = None) -> None:
        """Results come by `prominence`, and otherwise in the order of `ids`."""
        self._names = text_column(*names.texts(ids))
        self._keys = search_keys(self._names)
        self._prominence = np.zeros(len(ids), np.int64) if prominence is None else prominence

    def containing(self, text: str) -> Flags:
        return np.asarray(pc.match_substring(self._keys, _key(text)))

    def same(self, name: str) -> list[str]:
        """The names that differ from this one only in what does not count. One that does not differ is first."""
        found = self._names.take(self._ranked(pc.equal(self._keys, _key(name)))).to_pylist()
        return sorted(dict.fromkeys(found), key=lambda own: own != name.strip())

    def near(self, name: str) -> list[str]:
        """Some longer names that contain this one. If no name contains it, some that are spelt alike."""
        key = _key(name)
        containing = self.containing(name)
        if containing.any():
            rows = self._ranked(containing & np.asarray(pc.not_equal(self._keys, key)))[:_MAX_SUGGESTIONS]
            return list(dict.fromkeys(self._names.take(rows).to_pylist())) if key else []
        shares_an_end = np.asarray(pc.or_(pc.starts_with(self._keys, key[:3]), pc.ends_with(self._keys, key[-3:])))
        rows = self._ranked(shares_an_end | (len(self._keys) <= _MAX_COMPARED))[:_MAX_COMPARED]
        compared = dict(zip(self._keys.take(rows).to_pylist(), self._names.take(rows).to_pylist(), strict=True))
        return [compared[own] for own in get_close_matches(key[:100], compared, _MAX_SUGGESTIONS, cutoff=0.75)]

    def exact(self, name: str) -> str:
        """The name as the stream has it. Raises if there is none, or if several might be meant."""
        same = self.same(name)
        if len(same) == 1 or name.strip() in same:
            return same[0]
        raise UnknownName(name, same + self.near(name))

    def side(self, text: str) -> list[str]:
        """One name, or else the members of a line-up that is written as in a file."""
        try:
            return [self.exact(text)]
        except UnknownName:
            members = _BETWEEN_MEMBERS.split(text)
            if len(members) == 1 or not any(self.containing(member).any() for member in members if member):
                raise
        return list(map(self.exact, members))

    def _ranked(self, is_chosen: Flags | pa.BooleanArray) -> Ints:
        rows = np.flatnonzero(np.asarray(is_chosen))
        return rows[np.argsort(-self._prominence[rows], kind="stable")]


def search_keys(names: pa.Array) -> pa.Array:
    """The names without what does not count in a search."""
    if not pc.all(pc.string_is_ascii(names)).as_py():
        names = pc.replace_substring_regex(pc.utf8_normalize(names, "NFKD"), r"\p{Mn}", "")
    return pc.replace_substring(pc.utf8_lower(pc.utf8_ltrim(names, "@#")), " ", "")


def _key(text: str) -> str:
    return str(search_keys(pa.array([text.strip()]))[0].as_py())
