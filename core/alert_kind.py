"""The values of an alert's `kind` and `severity`."""

from typing import Literal, get_args

AlertKind = Literal["take-off", "flood", "silence", "surge", "collapse", "group", "rise", "fall", "shift"]
"""What happened. `rise` and `fall` are slow or lasting, of a team or an account. `shift` is a change in the model."""
Severity = Literal["info", "warning"]
"""A warning is rare enough for people."""
ALERT_KINDS: tuple[AlertKind, ...] = get_args(AlertKind)
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
