"""When a command's schedule starts and how long it lasts, so that it ends on time by the station's clock."""

from typing import NamedTuple

from drivers.ocpp.forms import Form
from drivers.ocpp.station_state import StationState

_DOUBTFUL_S = 15.0


class Span(NamedTuple):
    start_utc_s: int
    duration_s: int | None


def lasting(station: StationState, form: Form, life_s: int, late_s: float, began_utc_s: float | None) -> Span:
    """For a command that may outlast its time a little. `late_s` is how long it has waited for the line."""
    utc_s, backdate_s = station.shared.clock.utc(), station.profile.backdate_s
    if form.kind == "Relative":
        # It counts from the start of the transaction. Where that was not seen, any duration might be over.
        return Span(
            0, None if began_utc_s is None else max(int(utc_s - began_utc_s), 0) + backdate_s + life_s
        )
    behind_s = 0.0 if form.by_our_clock else station.clock_behind_s()
    # A clock may seem a little ahead only because its samples' times are uneven.
    backdate_s += int(min(max(-behind_s, 0.0), _DOUBTFUL_S))
    return Span(
        int(utc_s - behind_s - max(late_s, backdate_s)), life_s if form.dynamic else life_s + backdate_s
    )


def strict(station: StationState, form: Form, life_s: int, late_s: float, *, loan: bool) -> Span:
    """For one that must expire on time. It starts at the station's own "now", since on a clock that is behind
    all of the duration is still to come."""
    profile, behind_s = station.profile, None if form.by_our_clock else station.clock.behind_s()
    if behind_s is None:
        # A mere default must leave the command enough of its life to be renewed in.
        stated = "backdate_s" in profile.model_fields_set
        behind_s = profile.backdate_s if stated else min(profile.backdate_s, life_s // 3)
    # A discharge never starts in our future: it would come late if the clock were then put right.
    # A loan may, for as long as the neighbours' commands would still leave its room free.
    backdate_s = behind_s + late_s if loan and -profile.hold_s < behind_s < 0 else max(behind_s, late_s)
    return Span(int(station.shared.clock.utc() - backdate_s), life_s)
