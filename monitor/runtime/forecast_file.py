"""Writes match forecasts to the CSV file that --forecasts names."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from shiftwatch.connectors.errors import RunError
from shiftwatch.connectors.wire.printable import spreadsheet_cell
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.monitor.engine.stream import Forecast

_HEADER = b"stream,index,time,first,second,p_first,p_draw,p_second\r\n"


class ForecastFile:
    """An append-only CSV file of forecasts. If `durable`, each append is synced to disk."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path, self.durable = path, durable

    def resume(self, size: int | None) -> None:
        """Truncates the file to the size that a checkpoint noted, since the later matches will be read again."""
        if self.path.is_file():
            os.truncate(self.path, min(size or 0, self.path.stat().st_size))
        self.append([])

    def append(self, forecasts: Sequence[Forecast]) -> int:
        """Appends forecasts, and returns the file's new size in bytes."""
        rows = csv.writer(text := io.StringIO())
        for stream, index, time, first, second, win, loss in forecasts:
            win, loss = round(win, 6), round(loss, 6)
            names, chances = map(spreadsheet_cell, (first, second)), (win, max(1 - win - loss, 0.0), loss)
            rows.writerow([spreadsheet_cell(stream), index, format_time(time), *names, *(f"{c:.6f}" for c in chances)])
        try:
            with self.path.open("ab") as file:
                file.write(_HEADER * (not file.tell()) + text.getvalue().encode())
                file.flush()
                if self.durable:
                    os.fsync(file.fileno())
                return file.tell()
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None
