"""HTML reports, for a file or a notebook."""

import html
from typing import Any

from shiftwatch._input import loaded, settings_of
from shiftwatch._results import Detection, Fitted
from shiftwatch.connectors.errors import InputError
from shiftwatch.monitor.report import gather
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import FitSettings


class Page(str):
    """A whole HTML page, which loads nothing. A notebook shows it in a frame."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        frame = (
            'title="Shiftwatch report" sandbox="allow-scripts allow-popups" style="width:100%;height:900px;border:0"'
        )
        return f'<iframe {frame} srcdoc="{html.escape(self)}"></iframe>'

    def __repr__(self) -> str:
        return f"<Shiftwatch report of {len(self):,} characters>"


def report(result: Detection | Fitted, data: Any = None, **options: Any) -> str:
    """Returns the HTML report of a result of `detect` or `fit`.

    Given the `data`, and any `options` for reading it, the report also shows volume and top accounts, or a league's
    table.
    """
    try:
        view = gather.of_result(result)
    except (KeyError, TypeError):
        raise InputError("expected what detect or fit returned") from None
    if data is not None:
        events = loaded(data, settings_of(FitSettings, {"model": result["model"], **options}))
        if len(events.times) != result["events"]:
            sizes = f"the data has {len(events.times):,} events, and the result is of {result['events']:,}"
            raise InputError(f"{sizes}; give the same data and options")
        view |= gather.of_events(events)
    return Page(gather.page([view], 1, result["stream"], wiring.links(FitSettings())))
