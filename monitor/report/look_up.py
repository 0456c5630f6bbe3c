"""Leads from an alert to its events, and from a name to its account or competitor, for the API and for Python."""

from contextlib import suppress
from typing import Any

from shiftwatch.connectors.wire.links import LinksOf
from shiftwatch.core.event_kind import EDGES, kind_of
from shiftwatch.monitor.desk.name_search import UnknownName
from shiftwatch.monitor.records import event_store
from shiftwatch.monitor.records.alert_events import events_in
from shiftwatch.monitor.records.record_store import RecordStore
from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report import views
from shiftwatch.monitor.runtime.stream_index import Question, StreamIndex
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import MonitorSettings

_MAX_SEARCHED_STREAMS = 20
"""The largest streams, whose names a search goes through."""


class LookUp:
    """What is not found raises a LookupError, whose message is for the user."""

    def __init__(self, stream_index: StreamIndex, settings: MonitorSettings, links_of: LinksOf) -> None:
        self._stream_index = stream_index
        self._settings = settings
        self._links_of = links_of

    def events(self, store: RecordStore, alert_id: str) -> list[View]:
        """The events behind an alert, oldest first, by the id of any of its records."""
        records: list[Any] = [entry.record for entry in store.alert(alert_id)]
        if not records or records[0]["type"] != "changepoint":
            raise KeyError("There is no such alert in the history.")
        alert = records[0]
        parts = event_store.stored_parts(store, alert["id"])
        if not records[-1].get("ended"):
            with self._stream_index.own(alert["stream"]) as stream:
                parts += stream.open_events(alert["id"]) if stream else []
        links = self._links_of(alert["stream"])
        return [event | {"link": links.of_event(event, alert["stream"])} for event in events_in(parts, records)]

    def profile(self, store: RecordStore, stream: str, name: str) -> View:
        """An account or a competitor, with its alerts. A near miss raises `UnknownName`."""
        name = wiring.name_in_events(self._settings, name)
        overviews = self._stream_index.overviews([stream])
        if not overviews:
            raise LookupError("There is no such stream.")
        if kind_of(overviews[0]["model"]) is not EDGES:
            found = self._stream_index.desk(stream, self._settings.points).profile(name)
            return found | {"alerts": views.alerts_of_competitor(store, stream, found["name"])}
        reply = self._stream_index.ask(Question("profile", [stream], name)).get(stream, {})
        if "suggestions" in reply and not event_store.alerts_with(store, stream, name):
            raise UnknownName(name, reply["suggestions"])
        # An account that has been forgotten, or whose worker does not reply, still has its alerts.
        without_figures: View = {"name": name, "totals": None, "recent_events": 0, "activity": [], "partners": []}
        found = reply if "name" in reply else without_figures
        alerts = views.alerts_of_account(store, stream, found["name"], self._stream_index.open_alerts)
        return {"stream": stream, **found, "alerts": alerts, "link": self._links_of(stream).of_name(found["name"])}

    def search(self, name: str) -> dict[str, list[View]]:
        """The accounts and competitors of the largest streams that have this name, and those that have a near one."""
        name = wiring.name_in_events(self._settings, name)
        largest = self._stream_index.names("size", 0, _MAX_SEARCHED_STREAMS)[0]
        models = {own["name"]: own["model"] for own in self._stream_index.overviews(largest)}
        of_edges = [stream for stream, model in models.items() if kind_of(model) is EDGES]
        replies = self._stream_index.ask(Question("search", of_edges, name))
        for stream in models.keys() - of_edges:
            with suppress(LookupError):
                competitors = self._stream_index.desk(stream, self._settings.points).search
                replies[stream] = {"same": competitors.same(name), "near": competitors.near(name)}
        return {
            likeness: [
                {"stream": stream, "model": model, "name": own}
                for stream, model in models.items()
                for own in replies.get(stream, {}).get(likeness, ())
            ]
            for likeness in ("same", "near")
        }
