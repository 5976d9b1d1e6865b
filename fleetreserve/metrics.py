"""Prometheus metrics, computed when scraped so that a tick pays nothing for them."""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from fleetreserve.status import state_counts
from fleetreserve.totals import DURATION_BUCKETS_S

if TYPE_CHECKING:
    from fleetreserve.service import Service


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"fleetreserve_{name}", text, value)


def _counter(name: str, text: str, value: float) -> Metric:
    return CounterMetricFamily(f"fleetreserve_{name}", text, value)


def _gauges(name: str, text: str, label: str, values: dict[str, float]) -> Metric:
    family = GaugeMetricFamily(f"fleetreserve_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class ServiceCollector(Collector):
    def __init__(self, service: "Service") -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, totals = self._service, self._service.totals
        yield _counter("ticks", "Ticks run.", service.loop.ticks)
        yield _counter("missed_ticks", "Deadlines that passed without a tick.", service.loop.missed)
        yield _counter("commands", "Setpoints handed to the drivers, keep-alives included.", totals.commands)
        bounds = [*map(str, DURATION_BUCKETS_S), "+Inf"]
        buckets = list(zip(bounds, accumulate(totals.durations), strict=True))
        text = "Time from reading the meter to the last setpoint handed over."
        yield HistogramMetricFamily("fleetreserve_tick_duration_seconds", text, buckets, totals.duration_s)
        yield _gauges("connectors", "Connectors by state.", "state", dict(state_counts(service)))
        yield _gauge(
            "record_failing", "1 while the record cannot be written.", service.recorder.failure is not None
        )
        if (tick := service.latest) is None:
            return
        if not math.isnan(tick.frequency_hz):
            yield _gauge("frequency_hertz", "Grid frequency.", tick.frequency_hz)
        if not math.isnan(tick.power_kw):
            yield _gauge("power_watts", "Measured fleet power; positive is charging.", tick.power_kw * 1000)
        yield _gauge("request_watts", "Requested reserve power, P_reg.", tick.p_reg_kw * 1000)
        yield _gauge("baseline_watts", "Sum of the operating points.", tick.baseline_kw * 1000)


def registry(service: "Service") -> CollectorRegistry:
    result = CollectorRegistry(auto_describe=False)
    ProcessCollector(registry=result)
    result.register(ServiceCollector(service))
    return result
