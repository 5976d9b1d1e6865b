"""Finds the cause, if any, for which each connector gives less than its configuration promises."""

import numpy as np

from controller.arrays import Codes
from controller.dispatch.baseline import Plan
from controller.estimation.observer import Evidence
from controller.estimation.snapshot import Snapshot, State
from controller.fleet.causes import Cause

# Levels and rounding take this much off a rating.
_NOTICED_SHARE = 0.9
_OF_STATE = np.full(len(State), Cause.NONE, np.uint8)
for _state, _cause in {
    State.UNPLUGGED: Cause.NO_VEHICLE,
    State.OFFLINE: Cause.OFFLINE,
    State.FAULTED: Cause.FAULTED,
    State.SILENT: Cause.SILENT,
    State.NOT_FOLLOWING: Cause.NOT_FOLLOWING,
    State.OUT_OF_SERVICE: Cause.OUT_OF_SERVICE,
    State.CHARGE_NOW: Cause.CHARGE_NOW,
    State.NEEDS_CHARGE: Cause.NEEDS_CHARGE,
    State.NO_ROOM: Cause.NO_ROOM,
    State.STOPPED: Cause.STOPPED,
    State.RETIRED: Cause.OUT_OF_SERVICE,
}.items():
    _OF_STATE[_state] = _cause


def diagnose(states: Codes, evidence: Evidence, snapshot: Snapshot, plan: Plan) -> Codes:
    causes: Codes = _OF_STATE[states]
    # These show as silent too, since their samples prove nothing, but they do come.
    causes[(states == State.SILENT) & snapshot.metered] = Cause.NONE
    np.minimum(causes, evidence.found.astype(np.uint8), out=causes)
    short = snapshot.max_charge_kw < _NOTICED_SHARE * evidence.rated_charge_kw
    weak = snapshot.most_charge_kw < _NOTICED_SHARE * evidence.rated_charge_kw
    weak |= snapshot.most_discharge_kw < _NOTICED_SHARE * evidence.rated_discharge_kw
    for cause, applies in (
        (Cause.IMPLAUSIBLE_POWER, evidence.implausible),
        (Cause.CAR_ASLEEP, evidence.asleep),
        (Cause.CAR_FULL, snapshot.full),
        (Cause.NO_GRID_METER, evidence.off_the_grid_side),
        (Cause.SELDOM_SAMPLED, evidence.seldom_sampled),
        (Cause.TOO_SLOW, plan.late),
        (Cause.CANNOT_DISCHARGE, (snapshot.max_discharge_kw == 0) & (evidence.rated_discharge_kw > 0)),
        (Cause.SITE_LIMIT, plan.site_limited),
        (Cause.LEAST_TIME, None if (bound := snapshot.dwell.bound) is None else bound & snapshot.active),
        (Cause.NO_PAUSE, snapshot.hold_kw > 0),
        (Cause.FEWER_PHASES, evidence.fewer_phases & short),
        (Cause.LIMITED_POWER, weak),
    ):
        if applies is not None:
            np.minimum(causes, np.uint8(cause), out=causes, where=applies)
    return causes
