"""What one tick saw and decided."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Bools, Codes, Floats, Ints
from controller.diagnosis import diagnose
from controller.dispatch.decision import Decision
from controller.dispatch.flexibility import departure_at_risk
from controller.dispatch.local_droop import Curve
from controller.estimation.observer import Evidence
from controller.estimation.snapshot import Snapshot, State
from controller.fleet.interfaces import Symptom
from controller.inputs import Mode
from controller.reserve.bids import PRODUCT_PREFIXES, Bid
from controller.reserve.declarations import Declaration
from controller.reserve.energy_management import NO_RESERVOIR, Reservoir
from controller.reserve.response import Response


@dataclass(frozen=True, kw_only=True)
class Tick:
    """An unknown number is NaN. Nothing in it changes afterwards, so it may go to another thread."""

    utc_s: float
    frequency_hz: float
    signal: float
    meter: str | None
    """The meter in use."""
    injected: bool
    mode: Mode
    available: bool
    """The input was trustworthy and the reserve neither paused nor stopped."""
    alert: bool
    bid: Bid
    """What is sold for this time."""
    responses: tuple[Response, ...] = ()
    """Of the main product, then of FCR-D up and down if those can be stacked on it."""
    p_reg_kw: float
    """The sum of their requests."""
    baseline_kw: float
    shift_kw: float = 0.0
    """The part of the baseline that is in no operating point: its steadying or declaration, and NEM."""
    steadying_kw: Floats | None = None
    """What the connectors of gateways on local droop are to add to their operating points, if anything."""
    declared: Declaration | None = None
    """The declared baseline that is being followed."""
    newly_declared: tuple[Declaration, ...] = ()
    """Those that this tick has fixed."""
    reservoir: Reservoir = NO_RESERVOIR
    power_kw: float
    """Measured, over the connectors that are in the baseline."""
    shortfall_kw: float
    available_up_kw: float
    available_down_kw: float
    stale_site_meters: tuple[str, ...]
    """The sites whose meter is silent."""

    written: Ints
    """The rows whose setpoint is to be sent."""
    starts: int
    """How many of those start a vehicle or reverse it."""
    curves: tuple[Curve, ...]
    """The local droop curves to be sent."""
    symptoms: tuple[tuple[int, Symptom], ...]
    """What the drivers of these rows are to be told."""
    setpoints_kw: Floats
    """NaN where there is no command."""
    powers_kw: Floats
    socs: Floats
    """Reported or estimated; NaN without a vehicle."""
    soc_trusted: Bools
    roster: tuple[tuple[str, int], ...]
    """The charger and connector number of each row."""
    sessions: Ints
    """The id of each connector's present session; zero without a vehicle."""
    reasons: Codes
    """`State` as far as it is known before the decision."""
    evidence: Evidence
    snapshot: Snapshot
    decision: Decision

    @property
    def error_kw(self) -> float:
        return self.power_kw - self.baseline_kw - self.p_reg_kw

    @property
    def nem_kw(self) -> float:
        return sum(response.nem_kw for response in self.responses)

    def management(self) -> dict[str, float]:
        """Energy management by the names of the delivery CSV; empty for a product that has none."""
        columns: dict[str, float] = {}
        for prefix, response in zip(PRODUCT_PREFIXES, self.responses, strict=False):
            if response.product.nem_share:
                # The baseline has NEM in it only while the reserve is being delivered.
                columns[f"{prefix}nem_kw"] = response.nem_kw if self.available else 0.0
                columns[f"{prefix}nem"] = bool(response.managed.nem_on)
                columns[f"{prefix}aem"] = bool(response.managed.aem_on)
        if columns:
            columns["reservoir_up_kwh"], columns["reservoir_down_kwh"] = self.reservoir
        return columns

    @cached_property
    def states(self) -> Codes:
        limits, late, states = self.decision.plan.ranges, self.decision.plan.late, self.reasons.copy()
        fixed = (states == State.ACTIVE) & (limits.low_kw == limits.high_kw)
        if late is not None:
            fixed &= ~late
        states[fixed] = np.where(limits.low_kw[fixed] > 0, State.NEEDS_CHARGE, State.NO_ROOM)
        return states

    @cached_property
    def causes(self) -> Codes:
        """The `Cause` for which each connector gives less than its configuration promises."""
        return diagnose(self.states, self.evidence, self.snapshot, self.decision.plan)

    @cached_property
    def at_risk(self) -> Bools:
        """Vehicles likely to leave short of their target."""
        return departure_at_risk(self.snapshot) & (self.sessions > 0)
