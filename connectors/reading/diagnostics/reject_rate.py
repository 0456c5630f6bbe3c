"""Distinguishes a few bad records from a column that is not understood, which would leave a biased sample of rows."""

from collections import Counter

from shiftwatch.connectors.errors import shell_option
from shiftwatch.connectors.wire.batch import Batch, Reject

_QUESTIONS = ("unknown_status", "rounded_id", "ambiguous")
"""The reasons that show input to be misread, however few rows have them. Text in another encoding does too."""
_MIN_REJECTS = 3
"""The fewest rows that a column must lose, for one reason, to be at fault."""
_MIN_SHARE = 0.2
"""The smallest share of all rows that the column must lose."""
_MIN_SHARE_IF_EMPTY = 0.5
"""The same share for empty cells. It is higher, since they are weaker evidence of a misread column."""
_MAX_LISTED_VALUES = 5
"""The most distinct bad values for which a remedy is suggested."""


class RejectRateGuard:
    """Counts rejects by column and reason, to find a column that loses too many rows."""

    def __init__(self, asks: bool = True) -> None:
        self.rows = 0
        self.question: Reject | None = None
        self._asks = asks
        self._kept = 0
        self._counts = Counter[tuple[str, str]]()
        self._first: dict[tuple[str, str], Reject] = {}
        self._values: dict[tuple[str, str], dict[str, None]] = {}

    def count(self, batch: Batch) -> None:
        self.rows += len(batch.events) + sum(reject.count for reject in batch.rejects)
        self._kept += len(batch.events)
        for reject in batch.rejects:
            is_in_other_encoding = reject.reason == "undecodable" and "--encoding" in reject.message
            if self._asks and (reject.reason in _QUESTIONS or is_in_other_encoding):
                self.question = self.question or reject
            elif reject.column:
                key = reject.column, reject.reason
                self._counts[key] += reject.count
                self._first.setdefault(key, reject)
                if len(values := self._values.setdefault(key, {})) <= _MAX_LISTED_VALUES:
                    values[reject.value.strip("\0 ")] = None

    @property
    def fault(self) -> str | None:
        """A message about the column that loses too many rows, with a remedy. None if there is no such column."""
        if self.question:
            return str(self.question)
        for (column, reason), count in self._counts.most_common():
            min_share = _MIN_SHARE_IF_EMPTY if reason == "missing_field" else _MIN_SHARE
            if count >= _MIN_REJECTS and count >= min_share * self.rows:
                lost = f"{count:,} of {self.rows:,} rows are lost to the column {column}"
                first = self._first[column, reason]
                remedy = self._remedy(column, reason)
                return f"{lost}, so the rest would mislead. The first: {first}.{remedy}"
        return None

    def _remedy(self, column: str, reason: str) -> str:
        values = list(self._values[column, reason])
        if reason == "invalid_time":
            return " To do without times, give --map time= --map date="
        if reason == "invalid_weight":
            return " To count each row once, give --map weight="
        if reason == "invalid_filter" or len(values) > _MAX_LISTED_VALUES or max(map(len, values)) > 60:
            return ""
        if self._kept:
            options = " ".join(shell_option("--where", f"{column}!={value}") for value in values)
            return f" To leave those rows out on purpose, give {options}"
        return ""
