"""Plays a day: the live controller, which can be killed at any moment, against emulated chargers."""

import heapq
import itertools
import json
import random
from dataclasses import replace
from functools import partial

from controller.clock import DAY_S, VirtualClock
from controller.controller import Controller
from controller.fleet.interfaces import SiteReading, Vehicle
from controller.fleet.memory import Memory
from controller.fleet.session import NO_OVERRIDE, Override
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from controller.sites.reservation import share_fallbacks
from simulators.emulators.virtual import VirtualFleet
from tests.car_park.day import CAPACITY_KWH, MIDNIGHT
from tests.car_park.judge import Judge
from tests.controller.rig import Dial

# Ticks come every second for a while after each event, and otherwise as seldom as the commands' lives allow.
_ALERT_S, _CALM_STEP_S, _JUDGED_EVERY_S = 30, 10, 2
_ANSWERS_WITHIN_S = 60


class Disk:
    """The saved state, as text like the record's."""

    def __init__(self):
        self._texts = {}

    def get(self, key):
        return json.loads(self._texts.get(key, "null"))

    def put(self, key, value):
        self._texts[key] = json.dumps(value, allow_nan=False)


class SiteMeter:
    def __init__(self, stage, site):
        self._stage, self._site = stage, site

    def latest(self):
        power_kw, *amps = self._stage.judge.site_load(self._site).tolist()
        return SiteReading(power_kw, tuple(amps), self._stage.clock.monotonic())


class Motion:
    """Knows when the chargers' powers rest. A look at the end of such a span is as good as many within it."""

    def __init__(self, bank):
        self._bank, self._commands_kw = bank, bank.command_kw.tolist()
        self._settled_s = [0.0] * bank.size

    def rests_for(self, seconds):
        """Ask before every step of the bank."""
        bank, commands_kw = self._bank, self._bank.command_kw.tolist()
        for row, (before_kw, now_kw) in enumerate(zip(self._commands_kw, commands_kw, strict=True)):
            if now_kw != before_kw:
                emulation = bank.emulations[row]
                starts_s = max(self._settled_s[row], bank.time_s + emulation.delay_s)
                self._settled_s[row] = starts_s + abs(now_kw - before_kw) / emulation.ramp_kw_per_s
        self._commands_kw = commands_kw
        return (
            max(self._settled_s) <= bank.time_s and min(bank.expires_at_s.tolist()) >= bank.time_s + seconds
        )


class Stage:
    def __init__(self, day):
        self.day, self.clock, self._disk = day, VirtualClock(MIDNIGHT), Disk()
        self._dice, self._dial = random.Random(day.seed), Dial(self.clock)
        self._events, self._order = [], itertools.count()
        sites = [replace(site, meter=SiteMeter(self, site)) if day.metered else site for site in day.sites]
        bids = BidBook(standing=Bid(up_kw=day.bid_kw, down_kw=day.bid_kw))
        self._inputs = TickInputs(product=PRODUCTS["fcr-ce"], bids=bids, sites=tuple(sites))
        self.judge = Judge(day)
        self._boot()
        named = [row for row, charger in enumerate(day.chargers) if charger.names_sessions]
        emulations = [charger.emulation for charger in day.chargers]
        self.chargers = VirtualFleet(self.fleet, emulations, hold_s=day.hold_s, named=named)
        self.bank = self.judge.bank = self.chargers.bank
        self._motion = Motion(self.bank)
        self.tick = None
        self._at(0, self._move_frequency)
        for visit in day.visits:
            self._at(visit.arrives_s, partial(self._arrive, visit))
            self._at(visit.leaves_s, partial(self._leave, visit))
        for outage in day.outages:
            self._plan(outage)

    def play(self, until_s=DAY_S, watch=lambda stage: None):
        """Returns what the judge has found."""
        alert_until_s = 0
        while (now_s := round(self.clock.monotonic())) < until_s:
            while self._events and self._events[0][0] <= now_s:
                _, _, action, calm = heapq.heappop(self._events)
                action()
                alert_until_s = alert_until_s if calm else now_s + _ALERT_S
            if self.controller is not None:
                self.tick = tick = self.controller.tick(self._inputs)
                self.chargers.command(tick.written, tick.setpoints_kw[tick.written])
            watch(self)
            next_s = self._events[0][0] if self._events else until_s
            self._pass(1 if now_s < alert_until_s else self._calm_step_s(next_s - now_s))
        return self.judge.faults

    def _calm_step_s(self, until_event_s):
        """Once the controller too knows that no car is there, it rests until just before the next event."""
        if until_event_s > 2 * _CALM_STEP_S and not (self.bank.plugged.any() or self.fleet.plugged.any()):
            return until_event_s - _CALM_STEP_S
        return max(min(_CALM_STEP_S, until_event_s), 1)

    def _pass(self, seconds):
        while seconds:
            step_s = seconds if self._motion.rests_for(seconds) else min(seconds, _JUDGED_EVERY_S)
            seconds -= step_s
            self.clock.advance(step_s)
            (self.bank if seconds else self.chargers).step(step_s)
            self.judge.look()

    def _at(self, at_s, action, *, calm=False):
        heapq.heappush(self._events, (at_s, next(self._order), action, calm))

    def _plan(self, outage):
        if outage.row is None:
            self._at(outage.starts_s, self._kill)
            self._at(outage.ends_s, self._restart)
            return

        def inject(kind, on):
            self.chargers.inject(outage.row, kind, on)

        self._at(outage.starts_s, partial(inject, "hang", True))
        self._at(outage.starts_s + outage.hangs_for_s, partial(inject, "disconnect", True))
        self._at(outage.ends_s, partial(inject, "hang", False))
        self._at(outage.ends_s, partial(inject, "disconnect", False))

    def _boot(self):
        specs = [charger.spec for charger in self.day.chargers]
        self.fleet = Fleet(self.clock, specs, Memory(self._disk, self.judge))
        share_fallbacks(self.fleet, self._inputs.sites)
        self.controller = Controller(self.fleet, [Meter("grid", self._dial)])

    def _kill(self):
        self.controller = None
        self.chargers.detach()

    def _restart(self):
        self._boot()
        self.chargers.attach(self.fleet)

    def _move_frequency(self):
        """Mostly small deviations, with long and full activations in between."""
        dice, far = self._dice, self._dice.random() < 0.15
        self._dial.value = 50 + (dice.choice([-0.25, 0.25]) if far else dice.gauss(0, 0.04))
        lasts_s = _CALM_STEP_S * dice.randint(1, 200 if far else 30)
        self._at(round(self.clock.monotonic()) + lasts_s, self._move_frequency, calm=True)

    def _arrive(self, visit):
        report = Vehicle(max_charge_kw=visit.car_kw if visit.states_limit else None)
        if visit.told_by == "car":
            report = replace(report, departure_utc_s=MIDNIGHT + visit.due_s)
            if visit.asks_for_energy:
                report = replace(
                    report, energy_request_kwh=max(visit.target_soc - visit.soc, 0) * CAPACITY_KWH
                )
            else:
                report = replace(report, target_soc=visit.target_soc)
        self.bank.max_charge_kw[visit.row] = visit.car_kw
        self.chargers.plug(visit.row, visit.soc, report)
        self.bank.steer(visit.row, self.bank.fallback_kw[visit.row])  # It does not wait to be told.
        self.judge.arrived(visit)
        soon_s = visit.arrives_s + self._dice.randint(5, 600)
        if visit.told_by == "operator":
            word = Override(departure_utc_s=MIDNIGHT + visit.due_s, target_soc=visit.target_soc)
            self._at(soon_s, partial(self._override, visit, word))
        elif visit.told_by == "car" and self._dice.random() < 0.3:  # A slip, taken back at once.
            self._at(soon_s, partial(self._override, visit, Override(target_soc=0.3), NO_OVERRIDE))

    def _override(self, visit, *words):
        """The operator waits until the page shows the car."""
        now_s, row = round(self.clock.monotonic()), visit.row
        if now_s >= visit.leaves_s:
            return
        if self.controller is None or self.bank.has(row, "hang") or self.fleet.unconfirmed[row]:
            self._at(now_s + _ANSWERS_WITHIN_S, partial(self._override, visit, *words), calm=True)
            return
        for word in words:
            self.fleet.connectors[row].set_override(word)
        if visit.told_by == "operator":
            self.judge.told(visit)

    def _leave(self, visit):
        self.judge.leaves(visit)
        self.chargers.unplug(visit.row)
