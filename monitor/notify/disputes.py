"""Tells a bad record from a bad key or signature, when a receiver blames the request."""

from collections.abc import Callable

from shiftwatch.connectors.sinks.sink import Disputed, Entry, Refused

Send = Callable[[list[Entry]], None]
Later = Callable[[int], list[Entry]]
"""A function that returns a few records which follow the given number, and may be sent out of order."""


class Disputes:
    """Gives up one sink's record only if the receiver disputes it, accepts another, and disputes it again."""

    def __init__(self) -> None:
        self._disputed: set[int] = set()
        """The numbers of the records that the receiver has disputed."""
        self._suspect: set[int] = set()
        """The disputed records since which the receiver has accepted another record."""
        self.sent_early: set[int] = set()
        """The records that were delivered out of order, as probes."""
        self._last_probed = 0

    @property
    def unsettled(self) -> bool:
        """Whether records must be sent one at a time."""
        return bool(self._disputed or self.sent_early)

    def forget(self, through: int) -> None:
        for numbers in (self._disputed, self._suspect, self.sent_early):
            numbers -= {number for number in numbers if number <= through}

    def deliver(self, entries: list[Entry], send: Send, later: Later) -> None:
        """Sends records, unless they went as a probe. Raises `Refused` for one that is given up."""
        number = entries[0].number
        if number in self.sent_early:
            return
        try:
            send(entries)
        except Disputed as error:
            if len(entries) == 1 and number in self._suspect:
                raise Refused(f"{error}, and it takes others") from None
            self._disputed.add(number)
            if len(entries) > 1 or not self._probe(later(max(self._last_probed, number)), send):
                raise
            self.deliver(entries, send, later)
        self._suspect |= self._disputed

    def _probe(self, later: list[Entry], send: Send) -> bool:
        """Sends later records, and returns whether the receiver accepts one. Each call goes on from the last."""
        self._last_probed = later[-1].number if later else 0
        for entry in (entry for entry in later if entry.number not in self.sent_early):
            try:
                send([entry])
            except (Disputed, Refused):
                self._disputed.add(entry.number)
            else:
                self.sent_early.add(entry.number)
                self._suspect |= self._disputed
                self._last_probed = entry.number
                return True
        return False
