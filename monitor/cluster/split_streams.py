"""Warns when a keyed topic splits a stream over partitions, since each part is then watched separately."""

from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

from shiftwatch.connectors.kafka.keys import HASHES, hashes_used
from shiftwatch.core.native.name_table import UNKNOWN
from shiftwatch.monitor.engine.shard import Shard

_MERGE_ADVICE = "stop all workers and start them with --topic-shape merged"
_PARTITIONER_ADVICE = f"give all producers one partitioner (for librdkafka, murmur2_random), or {_MERGE_ADVICE}"


def among_shards(shards: Mapping[Any, Shard], number: int, names: list[str], partitions: int) -> list[str]:
    """Warns of each stream in `names`, new to partition `number`, that another of this worker's shards also has.

    Also notes in the shard's position which hash functions placed those keys, for `among_workers`.
    """
    position = shards[number].position
    position["hashes"] = sorted(hashes_used(names, number, partitions).union(position.get("hashes", ())))
    found = {other: shard.router.numbers_of(names) != UNKNOWN for other, shard in shards.items() if other != number}
    split = ((name, other) for other, there in found.items() for name in compress(names, there))
    return [
        f"the stream {name} comes in partitions {min(number, other)} and {max(number, other)}; {_PARTITIONER_ADVICE}"
        for name, other in split
    ]


def among_workers(notes: Iterable[Mapping[str, Any]]) -> list[str]:
    """Warns if the notes that the workers have committed show keys placed by different hash functions."""
    used = {name for note in notes for name in note.get("hashes", ())}
    hashes = " and some by ".join(name for name in HASHES if name in used)
    return [f"some keys are placed by {hashes}, so a stream may be split; {_PARTITIONER_ADVICE}"] * (len(used) > 1)
