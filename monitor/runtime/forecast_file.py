"""Writes the forecasts of matches or races to the CSV file that --forecasts names."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

from shiftwatch.connectors.errors import InputError, RunError
from shiftwatch.connectors.wire.printable import spreadsheet_cell
from shiftwatch.connectors.wire.times import format_time
from shiftwatch.monitor.desk.forecaster import Forecast, RaceForecast

_HEADERS = {
    Forecast: b"stream,index,time,first,second,p_first,p_draw,p_second\r\n",
    RaceForecast: b"stream,index,time,event,competitor,strength,p_win\r\n",
}


class ForecastFile:
    """An append-only CSV file of forecasts. If `durable`, each append is synced to disk."""

    def __init__(self, path: Path, durable: bool) -> None:
        self.path, self.durable = path, durable
        self._header: bytes | None = None
        """The header that has been written. The first forecast decides it."""

    def resume(self, size: int | None) -> None:
        """Truncates the file to the size that a checkpoint noted, since the later events will be read again."""
        if self.path.is_file():
            os.truncate(self.path, min(size or 0, self.path.stat().st_size))
            with self.path.open("rb") as file:
                self._header = file.readline() or None
        self._write(b"")

    def append(self, forecasts: Sequence[Forecast | RaceForecast]) -> int:
        """Appends forecasts, and returns the file's new size in bytes. Without any, the header is that of matches."""
        header = self._header or _HEADERS[type(forecasts[0]) if forecasts else Forecast]
        if any(_HEADERS[type(forecast)] != header for forecast in forecasts):
            raise InputError(f"{self.path} cannot hold forecasts of both matches and races; give each a run of its own")
        csv.writer(text := io.StringIO()).writerows(row for forecast in forecasts for row in _rows(forecast))
        size, self._header = self._write((b"" if self._header else header) + text.getvalue().encode()), header
        return size

    def _write(self, data: bytes) -> int:
        try:
            with self.path.open("ab") as file:
                file.write(data)
                file.flush()
                if self.durable:
                    os.fsync(file.fileno())
                return file.tell()
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}") from None


def _rows(forecast: Forecast | RaceForecast) -> list[list[object]]:
    head = [spreadsheet_cell(forecast.stream), forecast.place, format_time(forecast.time)]
    if isinstance(forecast, RaceForecast):
        head.append(spreadsheet_cell(forecast.event or ""))
        return [[*head, spreadsheet_cell(name), f"{level:.6f}", f"{win:.6g}"] for name, level, win in forecast.starters]
    win, loss = round(forecast.win, 6), round(forecast.loss, 6)
    chances = (f"{chance:.6f}" for chance in (win, max(1 - win - loss, 0.0), loss))
    return [[*head, spreadsheet_cell(forecast.first), spreadsheet_cell(forecast.second), *chances]]
