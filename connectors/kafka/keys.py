"""Detects producers that partition keys differently: Java's clients hash with murmur2, and librdkafka with CRC32."""

import zlib
from collections.abc import Iterable

from kafka.partitioner import murmur2


def hashes_used(streams: Iterable[str], partition: int, partitions: int) -> set[str]:
    """Returns the name of each hash that is the only one to put one of `streams` in `partition`."""
    used = set()
    for key in map(str.encode, streams):
        places = {"murmur2": (murmur2(key) & 0x7FFFFFFF) % partitions, "CRC32": zlib.crc32(key) % partitions}
        if len(fitting := [name for name, place in places.items() if place == partition]) == 1:
            used.update(fitting)
    return used
