"""The service's own estimation and diagnosis, watching a connector that something else commands."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from controller.dispatch.decision import decide
from controller.estimation.observer import Observation, Observer
from controller.fleet.causes import Cause
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import NO_BID
from controller.reserve.products import Product
from controller.tick import Tick
from fleetreserve.monitoring.reasons import advice_for, learnt_of, reason_of

IDENTITY = ("protocol", "vendor", "model", "firmware", "serial")


def identity_of(connector: Connector) -> dict[str, str]:
    return {name: getattr(connector.device, name) for name in IDENTITY}


class Onlooker:
    def __init__(self, fleet: Fleet, connector: Connector, product: Product) -> None:
        self.product = product
        self.following = True
        self.probe_kw = 0.0
        """While it is not following: the setpoint by which the service would have it prove itself."""
        self._fleet, self._connector, self._observer = fleet, connector, Observer(fleet)

    def look(self, setpoint_kw: float) -> bool:
        """One tick, with this setpoint in force or NaN. Returns whether it is to be sent, or sent again."""
        fleet, connector, tracker = self._fleet, self._connector, self._observer.tracker
        row, snapshot = connector.row, self._observe().snapshot
        self.following, self.probe_kw = bool(snapshot.following[row]), float(snapshot.probe_kw[row])
        ours = snapshot.commanded & (np.arange(fleet.size) == row) & (not math.isnan(setpoint_kw))
        # The bench renews its own commands, so to the tracker they last for ever.
        due = tracker.command(
            fleet,
            np.where(ours, setpoint_kw, 0.0),
            ours,
            np.full(fleet.size, math.inf),
            fleet.clock.monotonic(),
        )
        for whose, symptom in tracker.take_symptoms():
            if whose == row and connector.remote is not None:
                connector.remote.notice(symptom)
        return bool(due.size)

    def findings(self) -> dict[str, Any]:
        """`reason`, `advice` and `learnt`, as the service would show them now."""
        tick, connector = self._tick(), self._connector
        cause = reason_of(tick, connector)
        return {
            "reason": None if cause == Cause.NONE else cause.label,
            "advice": advice_for(tick, connector, self.product),
            "learnt": learnt_of(connector),
        }

    def _observe(self) -> Observation:
        inputs, utc_s = TickInputs(product=self.product), self._fleet.clock.utc()
        return self._observer.observe(inputs, utc_s, NO_BID, available=True, strained=False)

    def _tick(self) -> Tick:
        """A tick with no grid and no bid, whose decision is never sent."""
        seen = self._observe()
        # The trip of whichever car is on the bench would only hide what is to be said of the charger.
        nothing = np.zeros(self._fleet.size)
        snapshot = replace(seen.snapshot, target_soc=nothing, locked=nothing > 0, replan=True)
        decision = decide(snapshot, None)
        return Tick(
            utc_s=snapshot.utc_s,
            frequency_hz=math.nan,
            signal=math.nan,
            meter=None,
            injected=False,
            mode="running",
            available=True,
            alert=False,
            bid=NO_BID,
            p_reg_kw=0.0,
            baseline_kw=decision.plan.baseline_kw,
            power_kw=math.nan,
            shortfall_kw=0.0,
            available_up_kw=decision.plan.available_up_kw,
            available_down_kw=decision.plan.available_down_kw,
            stale_site_meters=(),
            starts=0,
            written=np.zeros(0, np.int64),
            curves=(),
            symptoms=(),
            setpoints_kw=snapshot.setpoint_kw,
            powers_kw=snapshot.power_kw,
            socs=snapshot.soc,
            soc_trusted=seen.soc_trusted,
            roster=self._fleet.roster,
            sessions=seen.sessions,
            reasons=seen.reasons,
            evidence=seen.evidence,
            snapshot=snapshot,
            decision=decision,
        )
