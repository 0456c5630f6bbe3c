"""The ways in which producers choose a key's partition."""

import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache

from kafka.partitioner import murmur2


def _fnv1a(key: bytes) -> int:
    """The 32-bit FNV-1a hash, read as a signed number and without its sign."""
    value = 0x811C9DC5
    for byte in key:
        value = (value ^ byte) * 0x01000193 & 0xFFFFFFFF
    return min(value, 2**32 - value)


HASHES: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: murmur2(key) & 0x7FFFFFFF,
    "CRC32": zlib.crc32,
    "FNV-1a": _fnv1a,
}
"""The hashes of Java's clients and kafka-python, of librdkafka, and of Sarama and kafka-go."""


@lru_cache(maxsize=2**16)
def partition_of(stream: str, partitions: int, hash_name: str) -> int:
    return HASHES[hash_name](stream.encode()) % partitions


def hashes_fitting(stream: str, partition: int, partitions: int) -> set[str]:
    """Returns the names of the hashes that put `stream` in `partition`."""
    return {name for name in HASHES if partition_of(stream, partitions, name) == partition}


def hashes_used(streams: Iterable[str], partition: int, partitions: int) -> set[str]:
    """Returns each of the two usual hashes that, unlike the other, puts one of `streams` in `partition`."""
    fitting = (hashes_fitting(stream, partition, partitions) & {"murmur2", "CRC32"} for stream in streams)
    return {name for names in fitting if len(names) == 1 for name in names}
