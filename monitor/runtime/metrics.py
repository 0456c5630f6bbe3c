"""Prometheus metrics, read from the service at each scrape. No account's or team's name is ever a label."""

import socket
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from math import inf
from statistics import pstdev

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from shiftwatch.connectors.wire.records import Estimates, Segment
from shiftwatch.core.alert_kind import ALERT_KINDS, SEVERITIES
from shiftwatch.core.models.goodness import VERDICTS
from shiftwatch.core.signals.detector_set import detector_specs
from shiftwatch.monitor.records.estimates import measured
from shiftwatch.monitor.runtime.ingest_stats import REJECT_REASONS, SKIP_REASONS
from shiftwatch.monitor.runtime.limits import limits
from shiftwatch.monitor.runtime.service import Service

_Samples = dict[tuple[str, ...], float]


def registry(service: Service) -> CollectorRegistry:
    collectors = CollectorRegistry()
    collectors.register(_Collector(service))
    ProcessCollector(registry=collectors)
    return collectors


def _family(name: str, text: str, labels: str, samples: _Samples) -> Metric:
    """Returns a counter if the name ends in _total, and otherwise a gauge. `labels` are separated by spaces."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"shiftwatch_{name}", text, labels=labels.split())
    for values, sample in samples.items():
        family.add_metric(values, sample)
    return family


def _values(found: Estimates) -> dict[str, float]:
    """Returns the estimates to export. A league's strengths are reduced to their maximum and their spread."""
    values = {name: estimate["value"] for name, estimate in measured(found).items()}
    if strengths := [estimate["value"] for estimate in found.get("strengths", {}).values()]:
        values |= {"top_strength": max(strengths), "strength_spread": pstdev(strengths, 0.0)}
    return values


class _Collector(Collector):
    """Collects the metrics of each stream, and those of the service's health."""

    def __init__(self, service: Service) -> None:
        self.service = service

    def collect(self) -> Iterator[Metric]:
        yield from self._streams()
        yield from self._health()

    def _selected(self) -> list[str]:
        """The streams that have series of their own. If not all can, half are the largest."""
        service, most = self.service, self.service.settings.max_metric_streams
        notable = service.stream_index.names("notable", 0, most, own=True)[0] if most else []
        largest = service.stream_index.names("size", 0, most // 2, own=True)[0] if 1 < most < service.count else []
        return list(dict.fromkeys(largest + notable))[:most]

    def _streams(self) -> Iterator[Metric]:
        service, stream_cache = self.service, self.service.stream_cache
        streams, current = self._selected(), dict[str, Segment]()
        events, changes = defaultdict[tuple[str, ...], float](int), defaultdict[tuple[str, ...], float](int)
        # Producers can split a stream over partitions.
        for router in service.routers:
            active = [stream for name in streams if (stream := router.active.all.get(name))]
            for stream in active:
                events[stream.name,] += stream.outline.events
                changes[stream.name,] += stream.outline.changepoints
            small = stream_cache.current_of_small(router, sorted(set(streams) - {stream.name for stream in active}))
            for name, segment in small.items():
                events[name,] += segment["end"]
                changes[name,] += 0
            current |= small | stream_cache.current(active, router.settings)
        yield _family("events_total", "Accepted events.", "stream", events)
        yield _family("changepoints_total", "Changepoints raised.", "stream", changes)
        idle: _Samples = {(name,): self.service.stream_cache.idle(name) for name in streams}
        yield _family("last_event_age_seconds", "Time by the clock since the stream's last event came.", "stream", idle)
        noticed = self.service.record_store.last_notices()
        ages: _Samples = {(name,): time.time() - noticed.get(name, -inf) for name in streams}
        yield _family("notice_age_seconds", "Time since an alert that was rare enough for people.", "stream", ages)
        values: _Samples = {
            (n, p): v for n, segment in current.items() for p, v in _values(segment["estimates"]).items()
        }
        yield _family("estimate", "The open segment's estimates.", "stream parameter", values)
        shares: _Samples = {
            (name, mechanism): share["value"]
            for name, segment in current.items()
            for mechanism, share in segment.get("mechanisms", {}).items()
        }
        yield _family("mechanism_share", "The open segment's edges, by how they arose.", "stream mechanism", shares)
        verdicts: _Samples = {
            (name,): VERDICTS.index(segment["fit"]["verdict"]) for name, segment in current.items() if "fit" in segment
        }
        yield _family("misfit", "The verdict on the model's fit: 0 is good, 1 rough and 2 poor.", "stream", verdicts)
        evidence: _Samples = {(name,): segment["evidence_ratio"] for name, segment in current.items()}
        yield _family(
            "evidence_ratio", "The statistic over its threshold. An alert is raised at 1.", "stream", evidence
        )
        noise: _Samples = {
            (n, s): value for n, segment in current.items() for s, value in segment["dispersion"].items()
        }
        yield _family("dispersion", "How many times noisier than the model the stream is.", "stream signal", noise)

    def _health(self) -> Iterator[Metric]:
        service, stats, sinks = self.service, self.service.stats, self.service.outbox.health
        rejected: _Samples = {(reason,): stats.rejected[reason] for reason in REJECT_REASONS}
        yield _family("events_rejected_total", "Unusable records.", "reason", rejected)
        skipped: _Samples = {(reason,): stats.skipped[reason] for reason in SKIP_REASONS}
        yield _family("events_skipped_total", "Rows left out by rule.", "reason", skipped)
        yield _family("events_accepted_total", "Accepted events of every stream.", "", {(): stats.accepted})
        feed = service.feed or f"{service.base_url} on {socket.gethostname()}"
        quiet: _Samples = {(feed,): time.monotonic() - service.last_event_at}
        yield _family("feed_age_seconds", "Time since any stream's last event, or since the start.", "feed", quiet)
        raised: _Samples = {labels: service.record_store.raised[labels] for labels in product(ALERT_KINDS, SEVERITIES)}
        yield _family("alerts_total", "Alerts raised, in every stream.", "kind severity", raised)
        yield _family("streams", "Streams that this worker holds.", "", {(): service.count})
        used: _Samples = {(limit.name,): limit.used for limit in limits(service)}
        yield _family(
            "limit_used_ratio", "How much of a --max- limit is taken. At 1 it has been reached.", "limit", used
        )
        forgotten: _Samples = {(what,): stats.forgotten[what] for what in ("streams", "names")}
        yield _family("forgotten_total", "Idle streams and names forgotten to stay within a limit.", "what", forgotten)
        yield _family("events_late_total", "Events older than one that came before them.", "", {(): stats.late})
        yield _family("source_gaps_total", "Times that the source had lost events unread.", "", {(): stats.gaps})
        lags: _Samples = {(str(partition),): lag for partition, lag in service.lags.items()}
        yield _family("consumer_lag", "Kafka records not yet read.", "partition", lags)
        yield _family(
            "checkpoint_age_seconds", "Time since all that was read was durable.", "", {(): service.checkpoint_age}
        )
        depths: _Samples = {(sink.label,): sink.depth for sink in sinks}
        yield _family("outbox_depth", "Records waiting for a sink.", "sink", depths)
        failures: _Samples = {(sink.label,): sink.failures for sink in sinks}
        yield _family("sink_failures_total", "Failed deliveries.", "sink", failures)
        refused: _Samples = {(sink.label,): sink.refused for sink in sinks}
        yield _family("sink_refused_total", "Records that were passed over.", "sink", refused)
        failing: _Samples = {(sink.label,): sink.trouble is not None for sink in sinks}
        yield _family("sink_failing", "1 from a failed delivery until one works.", "sink", failing)
        failed: _Samples = {(spec.name,): 0 for spec in detector_specs()}
        failed |= Counter((failure["detector"],) for failure in service.failed_detectors)
        yield _family("failed_detectors", "Streams in which a detector has failed, and is off.", "detector", failed)
        yield _family("ready", "1 when /readyz is.", "", {(): service.trouble is None})
