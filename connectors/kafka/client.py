"""A Kafka topic's address, the clients that reach it, and messages for their failures."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.admin import ConfigResource, ConfigResourceType

from shiftwatch.connectors.errors import InputError, RunError

KafkaError = errors.KafkaError
SESSION_TIMEOUT_MS = 10_000
"""The default time after which the broker drops a silent group member."""
MAX_POLL_INTERVAL_MS = 20_000
"""The default limit on the time between a member's polls, which also bounds a rebalance."""
MAX_RECORD_BYTES = 2**25
"""The largest Kafka record that is written. The forecaster of a large pool exceeds Kafka's default of 1 MB."""
OUTPUT_SETTINGS = [*({"max.message.bytes": str(size)} for size in (MAX_RECORD_BYTES, 2**23, 2**21)), {}]
"""Settings to try in turn for a new output topic. Managed clusters cap the message size, so smaller ones follow."""

_URL = re.compile(r"kafka://((?:(?:[\w.-]+|\[[\da-fA-F:]+\])(?::\d{1,5})?,?)+)/([\w.-]{1,249})", re.ASCII)
_DEFAULTS = {
    "client_id": "shiftwatch",
    "bootstrap_timeout_ms": 4000,
    "reconnect_backoff_max_ms": 1000,
    "retry_backoff_ms": 25,
    "metadata_max_age_ms": 15_000,
    "max_block_ms": 20_000,
    "max_request_size": MAX_RECORD_BYTES,
    "session_timeout_ms": SESSION_TIMEOUT_MS,
    "max_poll_interval_ms": MAX_POLL_INTERVAL_MS,
    "heartbeat_interval_ms": 1000,
    "fetch_max_wait_ms": 50,
    "fetch_max_bytes": 2**23,
    "max_partition_fetch_bytes": 2**23,
    "linger_ms": 5,
    "batch_size": 2**18,
    "allow_auto_create_topics": False,
}
"""kafka-python's settings, unless --kafka-option overrides them."""
DENIED = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError, errors.AuthorizationError)
"""The errors that mean wrong credentials or missing rights."""


class TooSlow(errors.KafkaError):  # type: ignore[misc]
    """A transaction outlasted its timeout. The broker's own error for this is the same as for a fenced producer."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Topic:
    """A topic on a cluster, with the user's client options. It creates the clients that reach the topic."""

    servers: str
    name: str
    options: Mapping[str, object] = field(repr=False, compare=False)

    @staticmethod
    def parse(url: str, options: Mapping[str, object]) -> "Topic":
        if not (found := _URL.fullmatch(url)):
            raise InputError("expected kafka://HOST:PORT/TOPIC, with any credentials in --kafka-option")
        return Topic(found[1], found[2], options)

    def consumer(self, **required: object) -> Any:
        """Opens a consumer that reads only committed records and never commits offsets by itself."""
        fixed = {"enable_auto_commit": False, "isolation_level": "read_committed", "group_id": None}
        if "group_id" not in required:
            fixed["group_instance_id"] = None
        return self._client(KafkaConsumer, fixed | required)

    def producer(self, **required: object) -> Any:
        return self._client(KafkaProducer, required)

    def admin(self) -> Any:
        return self._client(KafkaAdminClient, {"request_timeout_ms": 5000})

    def _client(self, kind: Any, required: Mapping[str, object]) -> Any:
        chosen = {name: value for name, value in {**_DEFAULTS, **self.options}.items() if name in kind.DEFAULT_CONFIG}
        try:
            return kind(**{**chosen, **required, "bootstrap_servers": self.servers.strip(",").split(",")})
        except (errors.KafkaConfigurationError, AssertionError, ValueError, TypeError, FileNotFoundError) as error:
            raise InputError(f"the Kafka settings are not usable: {error}") from None

    def describe(self, admin: Any) -> tuple[int, str] | None:
        """Returns the topic's number of partitions and its id, or None if it is missing.

        Recreating it changes the id.
        """
        (topic,) = admin.describe_topics([self.name])
        if topic["error_code"] == errors.UnknownTopicOrPartitionError.errno:
            return None
        if topic["error_code"]:
            raise errors.for_code(topic["error_code"])(self.name)
        return len(topic["partitions"]), str(topic.get("topic_id"))

    def settings(self, admin: Any) -> dict[str, Any]:
        """Returns the topic's configuration, which is empty if it may not be read."""
        with suppress(errors.AuthorizationError, errors.UnsupportedVersionError, errors.PolicyViolationError, KeyError):
            resource = ConfigResource(ConfigResourceType.TOPIC, self.name)
            described = admin.describe_configs([resource], config_filter="all")
            return {name: entry.get("value") for name, entry in described["topic"][self.name].items()}
        return {}

    def ensure(self, admin: Any, partitions: int, choices: Sequence[Mapping[str, str]]) -> int:
        """Creates the topic if it is missing, and returns its number of partitions.

        The first settings in `choices` that the cluster allows are used. The last choice is the minimum that is needed.
        """
        if found := self.describe(admin):
            return found[0]
        for settings in choices:
            try:
                with suppress(errors.TopicAlreadyExistsError):
                    admin.create_topics({self.name: {"num_partitions": partitions, "configs": dict(settings)}})
                break
            except errors.BrokerResponseError as error:
                if error.retriable:
                    raise
                if settings is choices[-1]:
                    needed = "".join(f" with {name}={value}" for name, value in settings.items())
                    fault = f"the topic {self.name} is missing and cannot be created ({type(error).__name__})"
                    raise RunError(f"{fault}; create it{needed}") from None
        admin.wait_for_topics([self.name])
        return (self.describe(admin) or (partitions,))[0]

    def trouble(self, error: Exception) -> str:
        """Returns a message for the user that explains a client's error."""
        if isinstance(error, DENIED):
            return f"Kafka at {self.servers} denied access ({type(error).__name__}); check the credentials and rights"
        if isinstance(error, TooSlow):
            remedy = "Raise --kafka-option transaction_timeout_ms"
            return f"Kafka at {self.servers} took {error}; is there a quota? {remedy}"
        if isinstance(error, errors.MessageSizeTooLargeError):
            return f"a record is too large for Kafka at {self.servers}; raise the topic's max.message.bytes"
        if type(error) is KafkaError:
            return f"a transaction on Kafka at {self.servers} was refused, so nothing of it was written"
        if isinstance(error, errors.BrokerResponseError):
            return f"Kafka at {self.servers} answered {type(error).__name__}"
        return f"cannot reach Kafka at {self.servers} ({type(error).__name__}); check the address and any TLS or SASL"
