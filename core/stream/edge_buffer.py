"""The event buffer of a stream of edges, with its network and the running log-likelihood sums."""

from collections.abc import Mapping
from copy import copy
from typing import Any, Literal

import numpy as np

from shiftwatch.core.models.attachment import sums
from shiftwatch.core.models.attachment.accumulate import accumulate, sums_before
from shiftwatch.core.models.attachment.discovery import FIRST_CENSUS_EDGES
from shiftwatch.core.models.attachment.drivers import DRIVER_WINDOW, Drivers, edge_drivers
from shiftwatch.core.models.attachment.estimates import fit_row, signal_names
from shiftwatch.core.models.attachment.filters import BroadcastFilter
from shiftwatch.core.models.attachment.network import Choices, Network
from shiftwatch.core.models.attachment.sums import BLOCK
from shiftwatch.core.native.arrays import Array, Flags, Floats, Ids
from shiftwatch.core.native.column_buffer import ColumnBuffer
from shiftwatch.core.native.state import Renumbering
from shiftwatch.core.results import Fit
from shiftwatch.core.stream.event_buffer import EventBuffer
from shiftwatch.core.stream.kept_text import KeptText
from shiftwatch.core.stream.timing.resolution import STEPS
from shiftwatch.core.stream.timing.watermark import Watermark
from shiftwatch.core.units import NO_TIME, SECOND

Role = Literal["source", "target"]
COLUMNS: dict[Role, tuple[str, str]] = {"source": ("first", "second"), "target": ("second", "first")}
"""By an account's role: its own column of the buffer, and that of the other end."""
WARM_UP_EDGES = 2000
"""Edges before which only the model raises alerts, since the other detectors have no history to judge by."""
KEPT_BLOCKS = 2048
"""Blocks of edges in the buffer: twice the model's longest look-back, which then has as long a baseline."""
DEFAULT_BUDGET = 10_000_000
"""Edges per false alarm, unless the user gives --false-alarm-every."""
_MAX_YOUNG_EDGES = 5000
"""Up to this number of edges, computing a stream's sums and censuses again is as quick as loading it."""
_FIT_WINDOW = 5000
"""Edges on each side of an alert to which the model is fitted. It keeps the estimates local."""


class EdgeBuffer(EventBuffer):
    """The latest edges of a stream, and the network that all of its edges have built.

    Its own columns are `degrees`, `means` and `scenarios`: the fields of `Choices`, as they were when each edge
    arrived.
    """

    network: Network
    broadcasts: BroadcastFilter | None
    rows: ColumnBuffer
    """The running log-likelihood sums, with a row for each block boundary."""
    kept: KeptText

    def __init__(self, directed: bool, max_burst: int | None = None, watermark: Watermark | None = None) -> None:
        super().__init__(KEPT_BLOCKS * BLOCK, spare=BLOCK, immutable=True, watermark=watermark)
        self.network = Network(directed)
        self.broadcasts = BroadcastFilter(max_burst) if max_burst else None
        self.rows = ColumnBuffer(KEPT_BLOCKS + 2, immutable=True)
        self.rows.append({"sums": np.zeros((1, sums.width(1 + directed)))})
        self.kept = KeptText(self.storage.capacity)
        self.watched: Ids = np.zeros(0, np.int32)
        """The ids of the accounts on --watchlist. The stream sets them before each step."""
        self._last_drivers: tuple[tuple[int, ...], tuple[Drivers, Drivers]] = (), ((), ())
        """The latest range of `drivers`, and its result. An alert's revisions often ask for the same."""

    @property
    def head_start(self) -> int:
        """The number of edges that the network has from before the stream began."""
        return self.network.edges - self.end

    def add(self, events: Mapping[str, Array]) -> dict[str, Flags]:
        columns = {name: events[name] for name in ("first", "second", "times")}
        kept = {}
        if self.broadcasts:
            kept["broadcast"] = self.broadcasts.keep(columns["first"])
            columns = _kept_rows(columns, kept["broadcast"])
        kept["repeat_source"], choices = self.network.add(columns["first"], columns["second"])
        chosen: dict[str, Array] = {"degrees": choices.degrees, "means": choices.means, "scenarios": choices.scenarios}
        super().add(_kept_rows(columns, kept["repeat_source"]) | chosen)
        self._add_rows()
        return kept

    def start_from(self, events: Mapping[str, Array]) -> None:
        self.network.add(events["first"], events["second"])

    def choices(self, start: int, end: int) -> Choices:
        return Choices(*(self.get(name, start, end) for name in ("degrees", "means", "scenarios")))

    def same_act(self, start: int, end: int) -> Flags:
        """For each edge, whether it belongs to the same act as the one before it, as a mail's recipients do.

        Such edges have one source, different targets and one timestamp, whose resolution is at most a second.
        """
        first = max(start - 1, self.storage.first)
        sources, targets, stamps, steps = (
            self.get(name, first, end) for name in ("first", "second", "stamps", "steps")
        )
        same = (sources[1:] == sources[:-1]) & (stamps[1:] == stamps[:-1]) & (targets[1:] != targets[:-1])
        same &= (stamps[1:] != NO_TIME) & (steps[1:] <= STEPS.searchsorted(SECOND))
        return np.asarray(same) if first < start else np.append(False, same)

    def sums_before(self, *positions: int) -> Floats:
        """A row of running sums for each event index. The indices must be in ascending order."""
        first = positions[0] // BLOCK
        last = positions[-1] // BLOCK
        blocks = self.rows.get("sums", first, last + 1)
        choices = self.choices(first * BLOCK, positions[-1])
        return sums_before(np.array(positions) - first * BLOCK, blocks, BLOCK, choices)

    def drivers(self, cut: int, now: int, start: int = 0, end: int | None = None) -> tuple[Drivers, Drivers]:
        """The drivers of a change at `cut` and the top accounts, from the edges near it between `start` and `end`."""
        low = max(cut - DRIVER_WINDOW, start, self.oldest_index(now))
        high = min(cut + DRIVER_WINDOW, end or now)
        if low >= cut:
            return (), ()
        if self._last_drivers[0] != (low, cut, high):
            found = edge_drivers(self.get("first", low, high), self.get("second", low, high), cut - low)
            self._last_drivers = (low, cut, high), found
        return self._last_drivers[1]

    def fits_around(self, cut: int, now: int) -> tuple[Fit, Fit]:
        """The model's estimates before and after an event, for an alert that closes no segment."""
        start = max(cut - _FIT_WINDOW, self.oldest_index(now))
        if not start < cut < now:
            return Fit(), Fit()
        first, middle, last = self.sums_before(start, cut, min(cut + _FIT_WINDOW, now))
        no_dispersion = np.ones(len(signal_names(first)))
        return fit_row(middle - first, no_dispersion), fit_row(last - middle, no_dispersion)

    def values_to_save(self) -> dict[str, Any]:
        """A young stream leaves out its sums and censuses, which are most of its size and follow from its edges."""
        if not self._has_whole_network or self.network.censuses[:1, 0].tolist() != [FIRST_CENSUS_EDGES]:
            return {}
        network = copy(self.network)
        network.censuses = network.censuses[:0]
        rows = copy(self.rows)
        rows.end = 1
        return {"network": network, "rows": rows}

    def after_load(self) -> None:
        super().after_load()
        if self._has_whole_network and not len(self.network.censuses):
            network = Network(self.network.directed)
            network.add(self.get("first", 0, self.end), self.get("second", 0, self.end))
            self.network.censuses = network.censuses
        self._add_rows()

    @property
    def _has_whole_network(self) -> bool:
        return 0 < self.end <= _MAX_YOUNG_EDGES and not self.head_start and self.network.departed is None

    def _add_rows(self) -> None:
        """Adds the sums of the blocks that have been completed."""
        if (done := self.rows.end - 1) < (blocks := self.end // BLOCK):
            self.rows.extend(blocks - done)
            accumulate(self.rows.get("sums", done, blocks + 1), BLOCK, self.choices(done * BLOCK, self.end))

    def renumber(self, renumbering: Renumbering) -> None:
        super().renumber(renumbering)
        self._last_drivers = (), ((), ())


def _kept_rows(columns: dict[str, Array], kept: Flags) -> dict[str, Array]:
    return columns if kept.all() else {name: column[kept] for name, column in columns.items()}
