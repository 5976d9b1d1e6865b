"""Prometheus metrics, computed when scraped so that a tick pays nothing for them.

`METRICS` is also the source of the table in docs/monitoring.md.
"""

import contextlib
import math
import platform
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from prometheus_client import CollectorRegistry, Metric, ProcessCollector
from prometheus_client.registry import Collector

from controller.arrays import Ints
from controller.inputs import Mode
from controller.reserve.frequency import Health
from controller.reserve.response import Response
from controller.tick import Tick
from drivers.ocpp.backend_state import State as BackendState
from fleetreserve import __version__
from fleetreserve.earnings.split import PARTS
from fleetreserve.gateway.hub.remote import State as GatewayState
from fleetreserve.monitoring.alarms import KINDS
from fleetreserve.monitoring.status import reason_counts, state_counts
from fleetreserve.monitoring.totals import TIME_BUCKETS_S, Timings
from fleetreserve.monitoring.view import ServiceView

_W_PER_KW = 1000.0
_J_PER_KWH = 3.6e6
_SOC_BANDS = [f"{low}-{low + 10}%" for low in range(0, 100, 10)]

_Series: TypeAlias = Mapping[Any, float]
"""A label's value, or a tuple of several -> the number."""


@dataclass(frozen=True, kw_only=True)
class _Scrape:
    service: ServiceView
    rows: Ints
    """The connectors that have series of their own."""
    names: list[tuple[str, str]]
    record_bytes: float
    free_bytes: float


_Read: TypeAlias = Callable[[_Scrape], float | _Series | Timings]


@dataclass(frozen=True, kw_only=True)
class Definition:
    name: str
    kind: Literal["gauge", "counter", "histogram"]
    labels: tuple[str, ...]
    text: str
    read: _Read


def _metric(name: str, text: str, read: _Read, *labels: str, histogram: bool = False) -> Definition:
    return Definition(
        name=f"fleetreserve_{name}",
        kind="histogram" if histogram else "counter" if name.endswith("_total") else "gauge",
        labels=labels,
        text=text,
        read=read,
    )


def _fresh_tick(service: ServiceView) -> Tick | None:
    """A stalled loop's last figures must not be drawn as if they were current."""
    return service.latest if service.progress.alive else None


def _of_tick(name: str, text: str, read: Callable[[Tick], float | _Series], *labels: str) -> Definition:
    return _metric(name, text, lambda s: read(tick) if (tick := _fresh_tick(s.service)) else {}, *labels)


def _of_product(
    name: str, text: str, read: Callable[[Response], float | _Series], *labels: str
) -> Definition:
    def series(tick: Tick) -> _Series:
        found: dict[Any, float] = {}
        for response in tick.responses:
            product, value = response.product.name, read(response)
            if isinstance(value, Mapping):
                found.update({(product, label): number for label, number in value.items()})
            else:
                found[product] = value
        return found

    return _of_tick(f"product_{name}", text, series, "product", *labels)


def _of_connector(name: str, text: str, column: Callable[[ServiceView, Tick], Any]) -> Definition:
    def read(scrape: _Scrape) -> _Series:
        if (tick := _fresh_tick(scrape.service)) is None:
            return {}
        return dict(zip(scrape.names, column(scrape.service, tick)[scrape.rows].tolist(), strict=True))

    return _metric(f"connector_{name}", text, read, "charger", "connector")


def _both_ways(up: float, down: float, scale: float = _W_PER_KW) -> _Series:
    return {"up": up * scale, "down": down * scale}


def _lacking(scrape: _Scrape) -> _Series:
    tick = _fresh_tick(scrape.service)
    return _both_ways(*scrape.service.totals.capacity.lacking_kw(tick)) if tick else {}


def _soc_bands(tick: Tick) -> _Series:
    socs = tick.socs[tick.soc_trusted & np.isfinite(tick.socs)]
    bands = np.clip(socs * len(_SOC_BANDS), 0, len(_SOC_BANDS) - 1).astype(np.int64)
    counts = dict(zip(_SOC_BANDS, np.bincount(bands, minlength=len(_SOC_BANDS)).tolist(), strict=True))
    return {**counts, "unknown": int(np.count_nonzero(tick.sessions)) - socs.size}


def _alarms(scrape: _Scrape) -> _Series:
    raised = {alarm.kind for alarm in scrape.service.alarms.current}
    return {(kind, severity): kind in raised for kind, (severity, *_) in KINDS.items()}


def _earnings(scrape: _Scrape) -> _Series:
    totals = scrape.service.earnings.totals()
    return {(span, part): totals[span].eur(part) for span in totals for part in PARTS}


def _upstream(scrape: _Scrape) -> dict[str, Any]:
    statuses = (partner.status() for partner in scrape.service.partners if partner.name == "upstream")
    return next(statuses, None) or {}


def _driver_events(scrape: _Scrape) -> _Series:
    drivers = {**scrape.service.drivers.counters, "gateway": scrape.service.links.counters}
    drivers |= {partner.name: partner.counters for partner in scrape.service.partners}
    return {(driver, event): count for driver in drivers for event, count in drivers[driver].items()}


def _connector_info(scrape: _Scrape) -> _Series:
    """Holds no text that a charger chooses, since each new value would be a new series."""
    connectors = [scrape.service.fleet.connectors[row] for row in scrape.rows.tolist()]
    pairs = zip(scrape.names, connectors, strict=True)
    return {(*name, c.spec.site or "", c.device.protocol): 1 for name, c in pairs}


# fmt: off
METRICS: dict[str, tuple[Definition, ...]] = {
    "Grid and delivery": (
        _of_tick("frequency_hertz", "Grid frequency, from the meter in use.", lambda t: t.frequency_hz),
        _metric("nominal_frequency_hertz", "The product's nominal frequency.",
                lambda s: s.service.product.nominal_hz),
        _of_tick("signal_ratio", "External regulation signal, -1 to 1.", lambda t: t.signal),
        _of_tick("grid_alert_state", "1 while the grid is in alert state.", lambda t: t.alert),
        _of_tick("request_watts", "Requested reserve power, P_reg.", lambda t: t.p_reg_kw * _W_PER_KW),
        _of_tick("baseline_watts", "What the fleet takes with no request, NEM included.",
                 lambda t: t.baseline_kw * _W_PER_KW),
        _of_tick("declared_baseline_watts", "The declared baseline in force. Absent without one.",
                 lambda t: t.declared.baseline_kw * _W_PER_KW if t.declared else math.nan),
        _of_tick("power_watts", "Measured fleet power.", lambda t: t.power_kw * _W_PER_KW),
        _of_tick("delivered_watts", "Measured power less the baseline.",
                 lambda t: (t.power_kw - t.baseline_kw) * _W_PER_KW),
        _of_tick("error_watts", "Delivered less requested in the same tick, so the chargers' delay counts.",
                 lambda t: t.error_kw * _W_PER_KW),
        _of_tick("shortfall_watts", "Size of the part of the request that could not be dispatched.",
                 lambda t: t.shortfall_kw * _W_PER_KW),
        _of_tick("bid_watts", "The bid in force, over all products.",
                 lambda t: _both_ways(t.bid.all_up_kw, t.bid.all_down_kw), "direction"),
        _of_tick("available_watts", "Capacity that the fleet can offer now.",
                 lambda t: _both_ways(t.available_up_kw, t.available_down_kw), "direction"),
        _metric("capacity_lacking_watts", "Bid less capacity, beyond what delivered energy accounts for.",
                _lacking, "direction"),
        _of_tick("reserve_available", "1 with a trustworthy input, unless paused or stopped.",
                 lambda t: t.available),
        _metric("mode", "1 for the present mode: running, paused or stopped.",
                lambda s: {mode: mode == s.service.inputs().mode for mode in get_args(Mode)}, "mode"),
        _metric("delivered_joules_total", "Measured energy below (up) and above (down) the baseline.",
                lambda s: _both_ways(s.service.totals.up_kwh, s.service.totals.down_kwh, _J_PER_KWH),
                "direction"),
        _metric("shortfall_joules_total", "Requested energy that could not be dispatched.",
                lambda s: s.service.totals.shortfall_kwh * _J_PER_KWH),
        _metric("error_joules_total", "Integral of the size of the error while a bid is in force.",
                lambda s: s.service.totals.error_kwh * _J_PER_KWH),
        _metric("alarm", "1 while this alarm is raised.", _alarms, "kind", "severity"),
    ),
    "Each product": (
        _of_product("capacity_watts", "Capacity being delivered, which FCR-D keeps past its period's end.",
                    lambda r: _both_ways(r.up_kw, r.down_kw), "direction"),
        _of_product("request_watts", "Its part of the request.", lambda r: r.request_kw * _W_PER_KW),
        _of_product("nem_state", "1 while normal state energy management is on.", lambda r: r.managed.nem_on),
        _of_product("nem_watts", "Power by which NEM moves the baseline.", lambda r: r.nem_kw * _W_PER_KW),
        _of_product("aem_state", "1 while alert state energy management is on, and the product unavailable.",
                    lambda r: r.managed.aem_on),
        _of_product("endurance_seconds", "Time of full activation left. Absent without energy management.",
                    lambda r: _both_ways(r.managed.left_up_s, r.managed.left_down_s, 1.0), "direction"),
    ),
    "Meters and fleet": (
        _metric("meter_health", "1 for the present health of each frequency meter, and of the signal.",
                lambda s: {(m.name, h): m.health == h for m in s.service.sources for h in get_args(Health)},
                "meter", "health"),
        _metric("meter_age_seconds", "Age of its newest reading at the latest tick.",
                lambda s: {meter.name: meter.age_s for meter in s.service.sources}, "meter"),
        _metric("gateway_state", "1 for the present state of each gateway, as the controller sees it.",
                lambda s: {(g.id, n): g.state == n for g in s.service.links.remotes
                           for n in get_args(GatewayState)},
                "gateway", "state"),
        _metric("gateway_silence_seconds", "Time since its latest report.",
                lambda s: {g.id: s.service.clock.monotonic() - g.channel.heard_s
                           for g in s.service.links.remotes},
                "gateway"),
        _metric("upstream_chargers", "Chargers by the state of their billing backend. Absent without any.",
                lambda s: {k: n for k, n in _upstream(s).items() if k in get_args(BackendState)}, "state"),
        _metric("upstream_held_messages", "Messages that are stored until a backend takes them.",
                lambda s: _upstream(s).get("held", math.nan)),
        _metric("connectors", "Connectors by state.", lambda s: state_counts(s.service), "state"),
        _metric("connectors_by_reason", "Connectors by why they give less than is configured, or `none`.",
                lambda s: reason_counts(s.service), "reason"),
        _of_tick("vehicles", "Vehicles by band of SOC; unknown without a trustworthy one.",
                 _soc_bands, "soc"),
        _of_tick("departures_at_risk", "Vehicles likely to leave short of their target.",
                 lambda t: int(np.count_nonzero(t.at_risk))),
        _metric("vehicle_starts_total", "Times that a vehicle was started, or reversed between charging and"
                " discharging.", lambda s: s.service.totals.starts),
    ),
    "Each connector": (
        _metric("connector_info", "Always 1.", _connector_info, "charger", "connector", "site", "protocol"),
        _of_connector("state", "Its state, by number.", lambda _, t: t.states),
        _of_connector("setpoint_watts", "Commanded power.", lambda _, t: t.setpoints_kw * _W_PER_KW),
        _of_connector("power_watts", "Measured power.", lambda _, t: t.powers_kw * _W_PER_KW),
        _of_connector("soc_ratio", "Reported or estimated SOC.", lambda _, t: t.socs),
        _of_connector("target_soc_ratio", "SOC to reach by departure.",
                      lambda s, _: np.where(s.fleet.plugged, s.fleet.target_soc, math.nan)),
        _of_connector("departure_timestamp_seconds", "Departure, as Unix time.",
                      lambda s, _: np.where(s.fleet.plugged, s.fleet.departure_utc_s, math.nan)),
        _of_connector("departure_at_risk", "1 if likely to leave short of its target.",
                      lambda _, t: t.at_risk),
        _metric("connectors_omitted", "Connectors that have no series of their own.",
                lambda s: int(np.count_nonzero(~s.service.fleet.retired)) - s.rows.size),
    ),
    "Service": (
        _metric("build_info", "Always 1.",
                lambda s: {(__version__, platform.python_version(), s.service.product.name): 1},
                "version", "python", "product"),
        _metric("loop_alive", "1 while the control loop is deciding.", lambda s: s.service.progress.alive),
        _metric("ticks_total", "Ticks run.", lambda s: s.service.loop.ticks),
        _metric("missed_ticks_total", "Deadlines that passed without a tick.",
                lambda s: s.service.loop.missed),
        _metric("tick_errors_total", "Internal errors in a tick.", lambda s: s.service.progress.errors),
        _metric("tick_duration_seconds", "Time from reading the meter to the last setpoint handed over.",
                lambda s: s.service.totals.durations, histogram=True),
        _metric("tick_lateness_seconds", "Time from a tick's deadline to its start.",
                lambda s: s.service.totals.lateness, histogram=True),
        _metric("commands_total", "Setpoints handed to the drivers, keep-alives included.",
                lambda s: s.service.totals.commands),
        _metric("driver_events_total", "What the drivers count: connections, timeouts, refusals and so on.",
                _driver_events, "driver", "event"),
        _metric("mqtt_connected", "1 while connected to the broker. Absent without MQTT.",
                lambda s: math.nan if (connected := s.service.drivers.mqtt_connected) is None else connected),
        _metric("record_failing", "1 while the record cannot be written.",
                lambda s: s.service.record.failure is not None),
        _metric("record_backlog_ticks", "Ticks waiting in memory to be written.",
                lambda s: s.service.record.waiting_ticks),
        _metric("record_dropped_ticks_total", "Ticks lost because the backlog was full.",
                lambda s: s.service.record.dropped_ticks),
        _metric("record_size_bytes", "Size of the record's files, as of the previous scrape.",
                lambda s: s.record_bytes),
        _metric("record_free_bytes", "Free space on its disk, as of the previous scrape.",
                lambda s: s.free_bytes),
    ),
    "Earnings": (
        _metric("earnings_eur", "Revenue, penalty and who gets the net, today and this month. Minutes old.",
                _earnings, "span", "part"),
        _metric("earnings_unpriced_seconds", "Time in those spans that was sold without a price.",
                lambda s: {n: m.unpriced_ms / 1000 for n, m in s.service.earnings.totals().items()}, "span"),
    ),
}
# fmt: on


def _family(definition: Definition, value: float | _Series | Timings) -> Metric:
    name = definition.name
    family = Metric(name.removesuffix("_total"), definition.text, definition.kind)
    if isinstance(value, Timings):
        for bound, count in zip([*map(str, TIME_BUCKETS_S), "+Inf"], accumulate(value.counts), strict=True):
            family.add_sample(f"{name}_bucket", {"le": bound}, count)
        family.add_sample(f"{name}_count", {}, sum(value.counts))
        family.add_sample(f"{name}_sum", {}, value.sum_s)
        return family
    for key, number in (value if isinstance(value, Mapping) else {(): value}).items():
        # An unknown value is a gap in the chart, never a zero.
        if math.isfinite(number):
            labels = dict(zip(definition.labels, key if isinstance(key, tuple) else (key,), strict=True))
            family.add_sample(name, labels, number + 0.0)
    return family


class _Disk:
    """Looks on a thread, since a scrape shares the event loop with the tick and a disk can hang."""

    def __init__(self, record: Path) -> None:
        self.record_bytes = self.free_bytes = math.nan
        self._record = record
        self._thread: threading.Thread | None = None
        self._look()

    def refresh(self) -> None:
        if self._thread is None or not self._thread.is_alive():
            self._thread = threading.Thread(target=self._look, name="disk", daemon=True)
            self._thread.start()

    def _look(self) -> None:
        record_bytes = free_bytes = math.nan
        with contextlib.suppress(OSError):
            free_bytes = shutil.disk_usage(self._record.parent).free
            record_bytes = self._record.stat().st_size
            record_bytes += Path(f"{self._record}-wal").stat().st_size
        self.record_bytes, self.free_bytes = record_bytes, free_bytes


class _ServiceCollector(Collector):
    def __init__(self, service: ServiceView) -> None:
        self._service = service
        self._disk = _Disk(service.record.path)

    def collect(self) -> Iterator[Metric]:
        service, disk = self._service, self._disk
        # A connector that has appeared since the latest tick is not in its columns yet.
        known = service.latest.sessions.size if service.latest else 0
        rows = np.flatnonzero(~service.fleet.retired[:known])[: service.settings().metrics_connectors]
        specs = [service.fleet.connectors[row].spec for row in rows.tolist()]
        scrape = _Scrape(
            service=service,
            rows=rows,
            names=[(spec.id, str(spec.connector)) for spec in specs],
            record_bytes=disk.record_bytes,
            free_bytes=disk.free_bytes,
        )
        disk.refresh()
        for definitions in METRICS.values():
            for definition in definitions:
                yield _family(definition, definition.read(scrape))


def registry(service: ServiceView) -> CollectorRegistry:
    result = CollectorRegistry(auto_describe=False)
    ProcessCollector(registry=result)
    result.register(_ServiceCollector(service))
    return result
