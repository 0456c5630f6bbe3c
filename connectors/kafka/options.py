"""kafka-python's settings, from the text of --kafka-option. Errors never repeat a value, which may be a secret."""

import logging
import re
from collections.abc import Mapping
from difflib import get_close_matches

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.kafka import oauth

log = logging.getLogger(__name__)

_KNOWN = KafkaAdminClient.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG
_OURS = {
    "bootstrap_servers": "the kafka:// address names the brokers",
    "auto_offset_reset": "a new group starts at the earliest offset, unless you commit others for it first",
    "enable_auto_commit": "offsets are committed with the state",
    "isolation_level": "only committed records are read",
    "transactional_id": "it follows from the group",
}
_PROVIDER = "sasl_oauth_token_provider"
_OBJECTS = ("serializer", "_provider", "ssl_context")
_FLAGS = {"true": True, "false": False}


def client_options(pairs: Mapping[str, str]) -> dict[str, object]:
    """Dots may stand for underscores."""
    pairs = {name.replace(".", "_"): text for name, text in pairs.items()}
    options: dict[str, object] = {}
    if given := {name: pairs.pop(name) for name in oauth.NAMES if name in pairs}:
        secret = {f"{oauth.PREFIX}client_secret": pairs.pop("sasl_plain_password", "")}
        options = {_PROVIDER: oauth.ClientCredentials(secret | given), "sasl_mechanism": "OAUTHBEARER"}
    elif _PROVIDER in pairs:
        options = {_PROVIDER: oauth.Named(pairs.pop(_PROVIDER)), "sasl_mechanism": "OAUTHBEARER"}
    for name, text in pairs.items():
        if name not in _KNOWN:
            hint = "".join(
                f"; did you mean {near}?" for near in get_close_matches(name, [*sorted(_KNOWN), *oauth.NAMES], 1)
            )
            raise InputError(f"kafka-python has no setting {name}{hint}")
        if name in _OURS:
            log.warning(f"The Kafka setting {name} is ignored: {_OURS[name]}.")
        else:
            options[name] = _value(name, text)
    return options


def _value(name: str, text: str) -> object:
    """The setting's default shows its type."""
    default = _KNOWN[name]
    if name.endswith(_OBJECTS) or not isinstance(default, str | int | float | None):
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
