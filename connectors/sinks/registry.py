"""Opens the sink that a --sink value names. Errors never repeat the value, which may be a secret."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.jsonl import DeadLetterFile, JsonLines
from shiftwatch.connectors.sinks.sink import Link, Sink
from shiftwatch.connectors.wire.links import Links, LinksOf

_FORMS = (
    "a .jsonl path, kafka://HOST:PORT/TOPIC, http(s)://, alertmanager+http(s)://, slack+https:// or pagerduty://KEY"
)


def open_sink(
    url: str,
    link: Link,
    identity: str,
    kafka: Mapping[str, object],
    webhook_secret: str | None,
    links_of: LinksOf = lambda _: Links(),
) -> Sink:
    """Returns the sink for `url`. `identity` distinguishes this outbox from others that write to the same topic."""
    scheme, is_url, _ = url.partition("://")
    if _is_file(url):
        return JsonLines(Path(url))
    if is_url and scheme == "kafka":
        from shiftwatch.connectors.kafka.client import Topic
        from shiftwatch.connectors.sinks.kafka import KafkaSink

        return KafkaSink(Topic.parse(url, kafka), identity)
    service, _, transport = scheme.rpartition("+") if scheme != "pagerduty" else (scheme, "", "https")
    if not is_url or transport not in ("http", "https") or service not in ("", "alertmanager", "slack", "pagerduty"):
        raise InputError(f"a sink is not understood; expected {_FORMS}")
    try:
        if not urlsplit(url).hostname or urlsplit(url).port == 0 or not url.isprintable():
            raise ValueError
    except ValueError:
        raise InputError(f"the {scheme} sink has no valid address; expected {_FORMS}") from None

    from shiftwatch.connectors.sinks import alertmanager, pagerduty, slack, webhook

    if service == "pagerduty":
        return pagerduty.PagerDuty(url, link)
    if service == "alertmanager":
        return alertmanager.Alertmanager(url.partition("+")[2], link)
    if service == "slack":
        return slack.Slack(url.partition("+")[2], link, links_of)
    return webhook.Webhook(url, link, webhook_secret)


def open_dead_letters(url: str, identity: str, kafka: Mapping[str, object], max_bytes: int) -> Sink:
    """Returns the sink for --dead-letter. `max_bytes` is the disk space for a file."""
    if _is_file(url):
        return DeadLetterFile(Path(url), max_bytes)
    return open_sink(url, lambda _: None, identity, kafka, webhook_secret=None)


def _is_file(url: str) -> bool:
    return "://" not in url and url.endswith((".jsonl", ".ndjson"))
