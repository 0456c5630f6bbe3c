"""The signal `account`: one account takes off, floods the stream or falls silent."""

from functools import partial

from shiftwatch.core.event_kind import EDGES
from shiftwatch.core.signals.account.detector import AccountDetector
from shiftwatch.core.signals.account.sentences import summary
from shiftwatch.core.signals.signal import DetectorSpec, Signal

SIGNAL = Signal(
    name="account",
    filters={"account": "An account"},
    detectors=[
        DetectorSpec("targets", EDGES.models, partial(AccountDetector, "target")),
        DetectorSpec("sources", ["directed"], partial(AccountDetector, "source")),
    ],
    summary=summary,
    follows_accounts=True,
)
