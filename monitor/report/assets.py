"""Locates the scripts and styles that the dashboard and the reports share."""

from importlib.metadata import distribution
from pathlib import Path

STATIC = Path(__file__).parent / "static"
SCRIPTS = (
    "dom.js",
    "charts.js",
    "stream_charts.js",
    "group.js",
    "alert.js",
    "edges.js",
    "forecast.js",
    "season.js",
    "league.js",
    "model.js",
    "stream.js",
)
"""The shared scripts, in the order in which they load."""


def plotly_script() -> Path:
    """Returns the path of Plotly's script in the plotly wheel, without importing the package."""
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
