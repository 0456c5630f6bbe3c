"""Posts with ids and a platform, in which one account takes off on one platform."""

from functools import cache

import numpy as np

from benchmarks.traffic import MONDAY, population

COUNT = 14_000
START = 12_000


@cache
def columns(target="Minister", share=0.3, count=COUNT, start=START):
    sources, targets = population(count, 5000, 0)
    random = np.random.default_rng(0)
    is_planted = (np.arange(count) >= start) & (random.random(count) < share)
    return {
        "source": [f"u{source}" for source in sources],
        "target": np.where(is_planted, target, [f"u{own}" for own in targets]).tolist(),
        "time": (MONDAY + np.arange(count)).tolist(),
        "id": [f"p/{index}" for index in range(count)],
        "app": np.where(is_planted | (random.random(count) < 0.25), "=bird<b>", "book").tolist(),
        "secret": ["unasked"] * count,
    }


def posts(stream="default", **planted):
    own = columns(**planted)
    return [dict(zip(own, row, strict=True)) | {"stream": stream} for row in zip(*own.values(), strict=True)]
