"""The bounded buffer of a stream's latest events."""

from collections.abc import Mapping

from shiftwatch.core.arrays import Array, State, grown


class Buffer:
    """Columns addressed by event index. It holds at least the `capacity` events before the last append."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.columns: dict[str, Array] = {}
        self.first = 0
        self.end = 0

    def append(self, rows: Mapping[str, Array]) -> None:
        count = len(next(iter(rows.values())))
        # Letting half a capacity pile up makes the move cheap per event.
        if self.end - self.first > self.capacity * 3 // 2:
            for name, column in self.columns.items():
                column[: self.capacity] = self.get(name, self.end - self.capacity, self.end)
            self.first = self.end - self.capacity
        used = self.end - self.first
        for name, values in rows.items():
            self.columns[name] = grown(self.columns.get(name, values[:0]), used + count)
            self.columns[name][used : used + count] = values
        self.end += count

    def get(self, name: str, start: int, end: int) -> Array:
        if start < self.first:
            raise IndexError(f"event {start} has left the buffer")
        return self.columns[name][start - self.first : end - self.first]

    def save(self) -> State:
        return {
            "first": self.first,
            "end": self.end,
            "columns": {n: self.get(n, self.first, self.end) for n in self.columns},
        }

    def load(self, state: State) -> None:
        self.first, self.end, self.columns = state["first"], state["end"], dict(state["columns"])
