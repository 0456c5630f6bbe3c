"""Parses --kafka-option into kafka-python's settings. Errors never repeat a value, which may be a secret."""

import logging
import re
from collections.abc import Mapping
from difflib import get_close_matches

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka import oauth

log = logging.getLogger(__name__)

_KNOWN = KafkaAdminClient.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG
_IGNORED = {
    "bootstrap_servers": "the kafka:// address names the brokers",
    "auto_offset_reset": "a new group starts at the earliest offset, unless you commit others for it first",
    "enable_auto_commit": "offsets are committed with the state",
    "isolation_level": "only committed records are read",
    "transactional_id": "it follows from the group",
}
"""The settings that Shiftwatch decides itself, each with the reason shown to the user."""
_PROVIDER = "sasl_oauth_token_provider"
_OBJECT_SUFFIXES = ("serializer", "_provider", "ssl_context")
"""A setting whose name ends in one of these takes a Python object."""
_FLAGS = {"true": True, "false": False}


def client_options(pairs: Mapping[str, str]) -> dict[str, object]:
    """Converts names and text values to client settings. In a name, dots may stand for underscores."""
    pairs = {name.replace(".", "_"): text for name, text in pairs.items()}
    options: dict[str, object] = {}
    if given := {name: pairs.pop(name) for name in oauth.NAMES if name in pairs}:
        secret = {f"{oauth.PREFIX}client_secret": pairs.pop("sasl_plain_password", "")}
        options = {_PROVIDER: oauth.ClientCredentials(secret | given), "sasl_mechanism": "OAUTHBEARER"}
    elif _PROVIDER in pairs:
        options = {_PROVIDER: oauth.UserTokenProvider(pairs.pop(_PROVIDER)), "sasl_mechanism": "OAUTHBEARER"}
    for name, text in pairs.items():
        if name not in _KNOWN:
            nearest = get_close_matches(name, [*sorted(_KNOWN), *oauth.NAMES], 1)
            hint = f"; did you mean {nearest[0]}?" if nearest else ""
            raise InputError(f"kafka-python has no setting {name}{hint}")
        if name in _IGNORED:
            log.warning(f"The Kafka setting {name} is ignored: {_IGNORED[name]}.")
        else:
            options[name] = _value(name, text)
    return options


def _value(name: str, text: str) -> object:
    """Converts `text` to the type of the setting's default."""
    default = _KNOWN[name]
    if name.endswith(_OBJECT_SUFFIXES) or not isinstance(default, str | int | float | None):
        raise InputError(f"the Kafka setting {name} takes a Python object, so it cannot be given as text")
    if isinstance(default, bool):
        if text.lower() not in _FLAGS:
            raise InputError(f"the Kafka setting {name} expects true or false")
        return _FLAGS[text.lower()]
    is_number = isinstance(default, int | float) or name.endswith("_bytes")
    if not is_number or (name, text) == ("acks", "all"):
        return text
    if not re.fullmatch(r"-?\d{1,18}", text):
        raise InputError(f"the Kafka setting {name} expects a whole number")
    return int(text)
