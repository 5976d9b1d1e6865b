"""Plays a product's test sequences to the configured fleet: live, or emulated on a virtual clock."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.clock import Clock, SystemClock, VirtualClock
from controller.controller import Controller
from controller.dispatch.baseline import offers_kw
from controller.errors import InputError
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import NO_BID, AutomaticBids, BidBook, both_ways
from controller.reserve.frequency import Meter, choose_meter
from controller.tick import Tick
from drivers.config.base import HostPort
from drivers.modbus.settings import ModbusLink
from fleetreserve.config import ChargerEntry, Config, OcppEntry
from markets.prequalification.programmes import Qualification, programme_for, qualify
from markets.prequalification.trial import Player
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet

CONNECT_S = 120.0
_PARKED_S = 12 * 3600
_VIRTUAL_SETTLE_S = 20

log = logging.getLogger(__name__)
Progress = Callable[[float], None]


def is_bench(config: Config, *, stated: bool) -> bool:
    """Whether every charger says that it is emulated or, unless that must be `stated`, is on loopback."""

    def on_loopback(entry: ChargerEntry) -> bool:
        if isinstance(entry, ModbusLink):
            return entry.host is not None and HostPort(entry.host, 0).is_loopback
        if isinstance(entry, OcppEntry):
            return config.ocpp.listen.is_loopback
        return config.mqtt is not None and config.mqtt.broker.is_loopback

    return all(
        entry.emulate and ("emulate" in entry.model_fields_set or (not stated and on_loopback(entry)))
        for entry in config.charger
    )


def rehearse(config: Config, kw: float | None, progress: Progress = lambda done: None) -> Qualification:
    """The live controller against emulated chargers, whose cars start each test at their configured SOC."""
    product, step_s, specs = config.product.product(), 1 / config.control.rate_hz, config.specs()
    clock = VirtualClock(_evening(Fleet(VirtualClock(time.time()), specs)))
    fleet = Fleet(clock, specs)
    emulations = {
        c.id: c.emulate if isinstance(c.emulate, Emulation) else Emulation() for c in config.charger
    }
    chargers = VirtualFleet(fleet, [emulations[spec.id] for spec in specs])
    player = Player(programme_for(product).trials, clock)
    meter = Meter("injected", player)
    by_signal = product.follows_signal
    controller = Controller(
        fleet, [] if by_signal else [meter], signal=meter if by_signal else None, injected=True
    )
    inputs = TickInputs(
        product=product,
        sites=tuple(site.site() for site in config.site),
        strategy=config.control.dispatch,
        headroom=config.control.headroom,
    )

    def tick() -> Tick:
        made = controller.tick(inputs)
        controller.write(made)
        clock.advance(step_s)
        chargers.step(step_s)
        return made

    for _ in range(round(_VIRTUAL_SETTLE_S / step_s)):
        tick()
    kw = _test_kw(controller, inputs, kw, player.duration_s)
    inputs = replace(inputs, bids=BidBook(standing=both_ways(kw, product)))
    player.start(clock.monotonic())
    playing = 0
    while player.done < 1:
        player.note(tick())
        progress(player.done)
        if player.trial_number != playing:
            playing = player.trial_number
            for row in np.flatnonzero(chargers.bank.plugged).tolist():
                chargers.plug(row, emulations[specs[row].id].soc)
    return qualify(product, player.logs(), kw, virtual=True)


async def run_live(
    config: Config, kw: float | None, progress: Progress = lambda done: None, clock: Clock | None = None
) -> Qualification:
    """The whole service, with the sequences in place of the meter. SIGTERM and Ctrl-C end it early."""
    from fleetreserve.runtime.process import StopSignal
    from fleetreserve.service.service import Service

    if config.uplink is not None:
        raise InputError("uplink: this is a gateway's configuration; prequalify at its controller")
    product, clock, stop = config.product.product(), clock or SystemClock(), StopSignal()
    player = Player(programme_for(product).trials, clock)
    async with Service(config, injected=player, test_bid=NO_BID, clock=clock) as service:
        log.info("waiting up to %.0f s for the chargers", CONNECT_S)
        await stop.guard(service.settle(CONNECT_S))
        if stop.received.is_set():
            return qualify(product, [], kw or 0.0, virtual=False)
        kw = _test_kw(service.controller, service.inputs(), kw, player.duration_s)
        service.test_bid = both_ways(kw, product)
        log.info("testing %g kW; watch at http://%s", kw, service.http_address)

        def on_tick(tick: Tick) -> None:
            if not player.started:
                player.start(clock.monotonic() - service.loop.lateness_s)
            grid = choose_meter(service.devices.meters, product.nominal_hz, clock.monotonic())
            player.note(tick, grid.value if grid else math.nan)
            progress(player.done)

        service.progress.listen(on_tick)
        await stop.guard(service.run(player.duration_s))
    return qualify(product, player.logs(), kw, virtual=False)


def _evening(fleet: Fleet) -> float:
    """Half a day before the first departure, so that a rehearsal does not depend on when it is run."""
    now_s = fleet.clock.utc()
    departures_s = fleet.departure_utc_s[fleet.departure_utc_s > now_s]
    return float(math.floor(departures_s.min() - _PARKED_S if len(departures_s) else now_s))


def _test_kw(controller: Controller, inputs: TickInputs, kw: float | None, duration_s: float) -> float:
    """The test's bid: `kw`, else what the vehicles offer for its length, less a margin."""
    product, tick = inputs.product, controller.tick(inputs)
    controller.write(tick)
    if not tick.snapshot.active.any():
        raise InputError(
            "no charger is online with a vehicle that follows its setpoint, so there is nothing to test"
        )
    if kw is None:
        offers = offers_kw(replace(tick.snapshot, bid=both_ways(1.0, product)), tick.utc_s + duration_s)
        kw = AutomaticBids().size_kw(offers[("up", "down", "both").index(product.directions)])
        if kw <= 0:
            raise InputError(
                f"the vehicles offer no {product.name} for the length of the test; give --kw to try anyway"
            )
    return kw
