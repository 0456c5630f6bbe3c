"""Builds the report as one HTML file that loads nothing from the network."""

import base64
import hashlib
import json

from shiftwatch.monitor.records.view import View
from shiftwatch.monitor.report.assets import SCRIPTS, STATIC, plotly_script


def standalone_page(data: View) -> str:
    """Returns a page with the data, styles and scripts inline. Its security policy allows only those scripts."""
    files = [plotly_script(), *(STATIC / name for name in (*SCRIPTS, "report.js"))]
    scripts = [file.read_text("utf-8").replace("</script", "<\\/script") for file in files]
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    policy = f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data:; base-uri 'none'"
    # Escaping "<" stops a name in the data from closing the script element.
    text, style = json.dumps(data).replace("<", "\\u003c"), (STATIC / "style.css").read_text("utf-8")
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>Shiftwatch report</title><style>{style}</style></head><body><main></main>"
        "<noscript>This report is drawn with JavaScript. It loads nothing from the network.</noscript>"
        f'<script type="application/json" id="data">{text}</script>'
        f"{''.join(f'<script>{script}</script>' for script in scripts)}</body></html>\n"
    )
