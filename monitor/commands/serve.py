"""The command serve: events that are posted over HTTP."""

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sources.inbox import Inbox
from shiftwatch.monitor.commands import running
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import ServeSettings
from shiftwatch.monitor.state import default_folder


def run(settings: ServeSettings) -> None:
    if settings.listen == "off":
        raise InputError("serve needs an address to --listen on")
    running.run(Inbox(wiring.reading(settings)), settings, settings.state or default_folder.for_serve(), "")
