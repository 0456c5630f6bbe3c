"""Noticing that a keyed topic has split a stream over partitions, where each part is watched apart."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

from shiftwatch.connectors.kafka.keys import hashes_used
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.monitor.engine.shard import Shard

_MERGE = "use --topic-shape merged with a new --group"
_WAY_OUT = f"give all producers one partitioner (for librdkafka, murmur2_random), or {_MERGE}"


def among_shards(shards: Mapping[Any, Shard], number: int, names: list[str], partitions: int) -> list[str]:
    """Of streams that are new to this worker in one partition. The hashes that put them there are noted."""
    position = shards[number].position
    position["hashes"] = sorted(hashes_used(names, number, partitions).union(position.get("hashes", ())))
    found = {other: shard.router.numbers_of(names) != UNKNOWN for other, shard in shards.items() if other != number}
    twins = ((name, other) for other, there in found.items() for name in compress(names, there))
    return [
        f"the stream {name} comes in partitions {min(number, other)} and {max(number, other)}; {_WAY_OUT}"
        for name, other in twins
    ]


def among_workers(notes: Iterable[Mapping[str, Any]]) -> list[str]:
    """From what each has committed."""
    mixed = len({name for note in notes for name in note.get("hashes", ())}) > 1
    return [f"some keys are placed by murmur2 and some by CRC32, so a stream may be split; {_WAY_OUT}"] * mixed


def by_growth(shard: Shard, partitions: int) -> list[str]:
    before, shard.position["partitions"] = shard.position.get("partitions", partitions), partitions
    growth = f"the topic went from {before} partitions to {partitions}, so a stream whose key moves starts afresh"
    return [f"{growth}; to keep every stream whole, {_MERGE}"] * (before != partitions)
