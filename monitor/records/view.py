"""The type of what is sent to a page, or returned by the API."""

from typing import Any

View = dict[str, Any]
"""An object that is ready for JSON."""
