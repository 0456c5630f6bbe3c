"""Producers that disagree on where a key belongs. Java's clients hash it with murmur2, and librdkafka with CRC32."""

import zlib
from collections.abc import Iterable

from kafka.partitioner import murmur2


def hashes_used(streams: Iterable[str], partition: int, partitions: int) -> set[str]:
    """The hashes that alone explain why one of these streams is in this partition."""
    used = set()
    for key in map(str.encode, streams):
        places = {"murmur2": (murmur2(key) & 0x7FFFFFFF) % partitions, "CRC32": zlib.crc32(key) % partitions}
        if len(fitting := [name for name, place in places.items() if place == partition]) == 1:
            used.update(fitting)
    return used
