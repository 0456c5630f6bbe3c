"""The ledger of a stream of edges: its network, and what each recent edge chose."""

from collections.abc import Mapping

import numpy as np

from shiftwatch.core.arrays import Array, Flags, Floats, Ints, State
from shiftwatch.core.attachment import sums
from shiftwatch.core.attachment.adding import accumulate, sums_before
from shiftwatch.core.attachment.degrees import Choices, Network
from shiftwatch.core.attachment.filters import BroadcastFilter
from shiftwatch.core.attachment.scan import BLOCK, KEPT_BLOCKS
from shiftwatch.core.buffer import Buffer
from shiftwatch.core.live.ledger import Ledger

DEFAULT_BUDGET = 10_000_000


class EdgeLedger(Ledger):
    def __init__(self, directed: bool, max_burst: int | None = None) -> None:
        super().__init__(KEPT_BLOCKS * BLOCK, spare=BLOCK, settled=True)
        self.network = Network(directed)
        self.broadcasts = BroadcastFilter(max_burst) if max_burst else None
        self.rows = Buffer(KEPT_BLOCKS + 2, settled=True)
        """The sums before each whole block."""
        self.rows.append({"sums": np.zeros((1, sums.width(1 + directed)))})

    @property
    def head_start(self) -> int:
        """The edges that the network has from before the stream began."""
        return self.network.edges - self.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        columns, kept = {name: events[name] for name in ("first", "second", "times")}, {}
        if self.broadcasts:
            kept["broadcast"] = self.broadcasts.keep(columns["first"])
            columns = _only(columns, kept["broadcast"])
        kept["repeat_source"], choices = self.network.add(columns["first"], columns["second"])
        chosen: dict[str, Array] = {"degrees": choices.degrees, "means": choices.means, "scenarios": choices.scenarios}
        self.buffer.append(_only(columns, kept["repeat_source"]) | chosen)
        if (done := self.rows.end - 1) < (blocks := self.end // BLOCK):
            self.rows.extend(blocks - done)
            accumulate(self.rows.get("sums", done, blocks + 1), BLOCK, self.choices(done * BLOCK, self.end))
        return kept

    def start_from(self, events: Mapping[str, Array]) -> None:
        self.network.add(events["first"], events["second"])

    def choices(self, start: int, end: int) -> Choices:
        return Choices(*(self.get(name, start, end) for name in ("degrees", "means", "scenarios")))

    def sums_before(self, *positions: int) -> Floats:
        """A row for each, which must be in order."""
        first, last = positions[0] // BLOCK, positions[-1] // BLOCK
        blocks, choices = self.rows.get("sums", first, last + 1), self.choices(first * BLOCK, positions[-1])
        return sums_before(np.array(positions) - first * BLOCK, blocks, BLOCK, choices)

    def renumber(self, kept: Ints) -> None:
        super().renumber(kept)
        self.network.renumber(kept)
        if self.broadcasts:
            self.broadcasts.renumber(kept)

    def save(self) -> State:
        return super().save() | {
            "network": self.network.save(),
            "rows": self.rows.save(),
            "broadcasts": self.broadcasts and self.broadcasts.save(),
        }

    def load(self, state: State) -> None:
        super().load(state)
        self.network.load(state["network"])
        self.rows.load(state["rows"])
        if self.end and not len(self.network.censuses):
            start = max(self.floor(self.end), self.end // 2)
            self.network.recount(self.get("first", start, self.end), self.get("second", start, self.end))
        if self.broadcasts and state["broadcasts"]:
            self.broadcasts.load(state["broadcasts"])


def _only(columns: dict[str, Array], kept: Flags) -> dict[str, Array]:
    return columns if kept.all() else {name: column[kept] for name, column in columns.items()}
