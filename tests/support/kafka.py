"""Workers, and records for them."""

from tests.support.commands import Monitor

QUICK = [f"--kafka-option={name}" for name in ("session_timeout_ms=6000", "max_poll_interval_ms=7000")]


def worker(broker, topic, *more):
    return Monitor("watch", broker.url(topic), "--sink", broker.url(f"{topic}-alerts"), *QUICK, *more)


def packed(events, size=200, key=b"k"):
    return [{"key": key, "value": b"\n".join(events[k : k + size])} for k in range(0, len(events), size)]
