"""Works out which new sink replaces which former one, when addresses have been mended or their secrets rotated.

An address may be a secret, so only hashes of it are stored and compared.
"""

import hashlib
import re
from collections.abc import Mapping
from itertools import product
from typing import TypedDict

_WORD_HASH_CHARS = 3
"""Enough to tell a few addresses apart, and too few to confirm a guess at a secret."""


class SinkTraits(TypedDict):
    """What is stored about a sink, to recognise its replacement. The field names are stored keys."""

    kind: str | None
    channel: str | None
    """Either is None if the stored state does not say."""
    words: list[str]
    """Short hashes of the words in its address."""
    place: int
    """Its position among the sinks."""


def sink_key(channel: str, address: str) -> str:
    return _hash(f"{channel} {address}")


def traits_of(kind: str, channel: str, address: str, place: int) -> SinkTraits:
    words = {_hash(word)[:_WORD_HASH_CHARS] for word in re.findall(r"\w+", address)}
    return SinkTraits(kind=kind, channel=channel, words=sorted(words), place=place)


def predecessors(former: Mapping[str, SinkTraits], current: Mapping[str, SinkTraits]) -> dict[str, str]:
    """Returns, by the key of a current sink, the key of the former sink whose deliveries it takes over.

    An unchanged sink takes over its own. The other sinks are paired off, the most alike first. A sink that is left
    over has been added, or dropped.
    """
    found = {key: key for key in current if key in former}
    gone = [key for key in former if not any(_was_replaced(former[key], former[other]) for other in found)]
    pairs = [(new, old) for new, old in product(current, gone) if _may_replace(current[new], former[old])]
    for new, old in sorted(pairs, key=lambda pair: _likeness(current[pair[0]], former[pair[1]]), reverse=True):
        if new not in found and old not in found.values():
            found[new] = old
    return found


def shares_incidents(new: SinkTraits, old: SinkTraits) -> bool:
    """Whether the incidents that were opened through `old` are those that `new` can resolve."""
    return old["kind"] in (new["kind"], None)


def _may_replace(new: SinkTraits, old: SinkTraits) -> bool:
    if old["kind"] is None:
        return old["channel"] in (new["channel"], None)
    return (new["channel"] == "rejects") == (old["channel"] == "rejects")


def _was_replaced(old: SinkTraits, unchanged: SinkTraits) -> bool:
    """Formats up to 4 kept every sink that was ever given, so there a later one of its channel has taken its place."""
    return old["kind"] is None and old["channel"] == unchanged["channel"] and old["place"] < unchanged["place"]


def _likeness(new: SinkTraits, old: SinkTraits) -> tuple[int, ...]:
    return (
        new["kind"] == old["kind"],
        new["channel"] == old["channel"],
        old["channel"] is None,
        len(set(new["words"]) & set(old["words"])),
        -abs(new["place"] - old["place"]),
    )


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
