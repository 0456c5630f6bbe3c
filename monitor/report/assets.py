"""Where the pages' files are."""

from importlib.metadata import distribution
from pathlib import Path

STATIC = Path(__file__).parent / "static"
SCRIPTS = ("dom.js", "charts.js", "pictures.js", "alert.js", "edges.js", "league.js", "model.js", "stream.js")


def plotly_script() -> Path:
    """From the plotly wheel, without importing it."""
    return Path(str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js")))
