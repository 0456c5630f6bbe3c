"""A text for each buffered event, which holds its id and its kept columns. No detector reads it."""

import numpy as np

from shiftwatch.core.native.arrays import Ints
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import Stateful
from shiftwatch.core.native.text import Text, gathered


class KeptText(Stateful):
    """It holds nothing until the first event that has a text."""

    places: ColumnBuffer
    """By event: the `starts` and `sizes` of its text."""
    text: ColumnBuffer
    """A row for each byte."""

    def __init__(self, capacity: int) -> None:
        self.places = ColumnBuffer(capacity, immutable=True)
        self.text = ColumnBuffer(0, immutable=True)

    @property
    def size(self) -> int:
        """The bytes in use."""
        return self.text.end - self.text.first

    def append(self, index: int, count: int, texts: Text | None) -> None:
        """Adds the texts of `count` events, the first of which has this index. None stands for empty ones."""
        places = self.places
        if not count or not (texts or places.columns):
            return
        if places.columns:
            oldest = max(places.end - places.capacity, places.first)
            self.text.capacity = self.text.end - int(places.get("starts", oldest, oldest + 1)[0])
        else:
            places.first = places.end = index
        data, bounds = texts or (np.zeros(0, np.uint8), np.zeros(count + 1, np.int64))
        places.append({"starts": self.text.end + bounds[:-1], "sizes": np.diff(bounds).astype(np.int32)})
        self.text.append({"bytes": data})

    def texts(self, indices: Ints) -> Text:
        """A copy of the texts of buffered events. An index of -1 gives an empty one."""
        places = self.places
        if not places.columns:
            return np.zeros(0, np.uint8), np.zeros(len(indices) + 1, np.int64)
        is_kept = indices >= places.first
        rows = np.where(is_kept, indices - places.first, 0)
        starts = (places.columns["starts"][rows] - self.text.first) * is_kept
        return gathered(self.text.columns["bytes"], starts, places.columns["sizes"][rows].astype(np.int64) * is_kept)
