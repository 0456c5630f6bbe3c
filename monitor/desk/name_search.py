"""Finds the competitor whom a user means, or those who come near."""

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
"""The most prominent names, among which misspellings are looked for."""
_BETWEEN_MEMBERS = re.compile(r"\s*[/&+|;,]\s*| and ")


class UnknownName(LookupError):
    """Nobody has this name. `suggestions` are near ones."""

    def __init__(self, message: str, suggestions: list[str]) -> None:
        super().__init__(message)
        self.suggestions = suggestions


class NameSearch:
    """Searches some names, which are given most prominent first. Case and accents do not count."""

    def __init__(self, names: NameTable, ids: Ints) -> None:
        self._names = text_column(*names.texts(ids))
        self._keys = _folded(self._names)

    def containing(self, text: str) -> Flags:
        return np.asarray(pc.match_substring(self._keys, _key(text)).to_numpy(zero_copy_only=False))

    def exact(self, name: str) -> str:
        """The name as the stream has it. Raises if there is none."""
        found = self._names.filter(pc.equal(self._keys, _key(name))).to_pylist()
        if name.strip() in found:
            return name.strip()
        if len(set(found)) == 1:
            return str(found[0])
        near = self._names.filter(self.containing(name))[:_MAX_SUGGESTIONS].to_pylist()
        keys = self._keys[:_MAX_COMPARED].to_pylist()
        near += (self._names[keys.index(key)].as_py() for key in get_close_matches(_key(name)[:100], keys, cutoff=0.75))
        near = list(dict.fromkeys(near))[:_MAX_SUGGESTIONS]
        hint = f" Did you mean {' or '.join(near)}?" if near else ""
        raise UnknownName(f"Nobody called {name} has competed in this stream.{hint}", near)

    def side(self, text: str) -> list[str]:
        """One name, or else the members of a line-up that is written as in a file."""
        try:
            return [self.exact(text)]
        except UnknownName:
            members = _BETWEEN_MEMBERS.split(text)
            if len(members) == 1 or not any(self.containing(member).any() for member in members if member):
                raise
        return list(map(self.exact, members))


def _folded(names: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(names, "NFKD")), r"\p{Mn}", "")


def _key(text: str) -> str:
    return str(_folded(pa.array([text.strip()]))[0].as_py())
