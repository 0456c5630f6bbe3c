"""The command watch: files, stdin, Kafka or Bluesky."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from shiftwatch.connectors.errors import InputError
from shiftwatch.connectors.sinks.route import routed
from shiftwatch.connectors.sources.registry import open_source, shown
from shiftwatch.monitor.commands import running
from shiftwatch.monitor.settings import wiring
from shiftwatch.monitor.settings.options import WatchSettings
from shiftwatch.monitor.state import default_folder


def run(addresses: Sequence[str], settings: WatchSettings) -> None:
    if any(address.startswith("kafka://") for address in addresses):
        if len(addresses) > 1:
            raise InputError("a Kafka topic must be the only source; run one monitor for each")
        _watch_kafka(addresses[0], settings)
        return
    source = open_source(addresses, wiring.reading(settings), settings.follow)
    state = settings.state
    if source.live and not state:
        host = urlsplit(addresses[-1]).hostname if "://" in addresses[-1] else None
        state = default_folder.for_jetstream(host) if host else default_folder.for_file(addresses[-1])
    running.run(source, settings, state, shown(*addresses))


def _watch_kafka(address: str, settings: WatchSettings) -> None:
    from shiftwatch.connectors.kafka.client import Topic
    from shiftwatch.monitor.cluster.worker import Worker, group_of

    topic = Topic.parse(address, wiring.kafka_options(settings))
    own = f"kafka://{topic.servers}/"
    sinks = [sink.get_secret_value() for sink in settings.sink]
    dead = settings.dead_letter or f"{own}{group_of(settings, topic)}-dead-letters"
    # Topics in the source's cluster are written inside its transactions, and never through the outbox.
    routes = routed(sinks)
    inside = {url: Topic.parse(url, {}).name for url in (*routes, dead) if url.startswith(own)}
    if topic.name in inside.values():
        raise InputError(f"the topic {topic.name} cannot be both the source and an output")
    outside = [url for url in sinks if not url.startswith(own)]
    with running.assembled(settings, settings.state, outside, None if dead in inside else dead, None) as (service, _):
        service.dead_letters = True
        alerts = {inside[url]: route for url, route in routes.items() if url in inside}
        worker = Worker(service, settings, topic, wiring.reading(settings), alerts, inside.get(dead))
        running.supervise(service, worker.run)
