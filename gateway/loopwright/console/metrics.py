"""This module serves `/metrics` for Prometheus. A figure that is not known has no sample."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from loopwright.agent.view import AgentView
from loopwright.console.context import CurrentConsole, reader
from loopwright.plugin import Report
from loopwright.runtime.health import Histogram

_FIGURES = {
    "index": "Performance index: mov / variance",
    "attainable_index": "Least variance of a safe controller / variance",
    "variance": "Mean square control error due to disturbances",
    "performance": "From 0 to 1, against the benchmark of the loop's purpose",
    "tolerance": "The error that does no harm, either side of the setpoint",
}
_SYMPTOMS = {
    "rms_error": "Root mean square of the error that the verdict judged",
    "within_tolerance": "Share of the judged time with the error inside the tolerance",
    "out_of_service_share": "Share of the window with the process out of service",
}
router = APIRouter(dependencies=[Depends(reader)])


def _histogram(name: str, about: str, histogram: Histogram) -> Metric:
    bounds = [*map(str, histogram.bounds), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts), strict=True))
    return HistogramMetricFamily(name, about, buckets, histogram.total)


def _of_agent(agent: AgentView) -> Iterator[Metric]:
    links = GaugeMetricFamily(
        "loopwright_connection_up", "Of connections and outputs", labels=["link"]
    )
    dropped = CounterMetricFamily("loopwright_dropped", "Messages lost", labels=["link", "cause"])
    readings = CounterMetricFamily("loopwright_readings", "Values received", labels=["link"])
    for link in agent.links:
        if link.key.startswith("connections."):
            readings.add_metric([link.key], link.readings)
        links.add_metric([link.key], link.up)
        for cause, count in link.dropped().items():
            dropped.add_metric([link.key, cause], count)
    yield from (links, dropped, readings)
    pool, timings = agent.pool, agent.timings
    yield GaugeMetricFamily("loopwright_queue_depth", "Jobs that wait for a worker", pool.waiting)
    yield GaugeMetricFamily("loopwright_workers", "Workers that are prepared", pool.ready)
    writable = not agent.store.disk.problem
    yield GaugeMetricFamily("loopwright_state_writable", "1 while state is saved", writable)
    yield CounterMetricFamily("loopwright_assessment_failures", "Jobs lost", timings.failures)
    yield _histogram("loopwright_assessment_seconds", "Time in a worker", timings.durations)
    overload, lag = timings.overload, timings.lag
    yield GaugeMetricFamily("loopwright_overloaded", "1 while workers fall behind", overload.active)
    yield CounterMetricFamily("loopwright_assessments_late", "Jobs that waited long", overload.late)
    yield CounterMetricFamily("loopwright_assessments_superseded", "Left out", overload.superseded)
    yield _histogram("loopwright_event_loop_lag_seconds", "How late a timer fires", lag)
    yield GaugeMetricFamily("loopwright_event_loop_longest_lag_seconds", "Ever", lag.longest)


@dataclass(frozen=True)
class _Scrape:
    """Holds only what cannot change, so that a thread may write it out."""

    of_agent: Sequence[Metric]
    reports: Mapping[str, Report]

    def collect(self) -> Iterator[Metric]:
        yield from self.of_agent
        gauges = _FIGURES | _SYMPTOMS
        gauges |= {
            "data_live": "1 while the result is current",
            "offer": "1 while one waits",
        }
        families = {
            key: GaugeMetricFamily(f"loopwright_{key}", about, labels=["loop"])
            for key, about in gauges.items()
        }
        alarms = GaugeMetricFamily("loopwright_alarm_active", "By name", labels=["loop", "alarm"])
        for name, report in self.reports.items():
            values = {key: getattr(report.result, key) for key in _FIGURES}
            values |= {key: getattr(report.result.symptoms, key) for key in _SYMPTOMS}
            values["data_live"] = report.data == "live"
            values["offer"] = bool(report.status.retune.offer_id)
            for key, value in values.items():
                if value is not None:
                    families[key].add_metric([name], value)
            for alarm in report.status.alarms:
                alarms.add_metric([name, alarm.name], alarm.active)
        yield from (*families.values(), alarms)


@router.get("/metrics", response_class=Response)
async def metrics(console: CurrentConsole) -> Response:
    """In Prometheus's text format."""
    scrape = _Scrape(list(_of_agent(console.agent)), dict(console.agent.board.reports))
    text = await asyncio.to_thread(generate_latest, scrape)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
