"""What only the driver can know of why an EVSE gives less than it should, and what it has learnt."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from controller.fleet.causes import Cause, Finding
from drivers.ocpp.foreign_limit import ForeignLimit
from drivers.ocpp.sampling import Sampling
from drivers.ocpp.smart_charging import SmartCharging
from drivers.ocpp.starter import Starter
from drivers.ocpp.station_state import StationState

_ENDED_BY = {
    "pause": "A limit of zero has ended its transaction",
    "wake": "Its transaction was stopped to wake the car",
    "reset": "A reset has ended its transaction",
}


@dataclass(frozen=True, slots=True)
class Witness:
    station: StationState
    commands: SmartCharging
    sampling: Sampling
    starter: Starter
    foreign: ForeignLimit

    def finding(self, status: str, *, active: bool, awaits_start: bool, barred: bool) -> Finding | None:
        """They come in the order of `Cause`."""
        of_the_transaction = self._of_the_transaction(status, awaits_start=awaits_start, barred=barred)
        return next(chain(of_the_transaction, self._of_control() if active else ()), None)

    def learnt(self) -> tuple[tuple[str, str | float | bool], ...]:
        station, form, found = self.station, self.commands.form, self.station.lessons.found
        behind_s = found.clock_behind_s
        facts: dict[str, str | float | bool | None] = {
            "profile": station.profile_name,
            "form": str(form),
            "unit": form.unit,
            "kind": form.kind,
            "purpose": form.purpose,
            "stack_level": form.stack_level,
            "profile_id": self.commands.profile_id,
            "whole_amps": form.whole_amps or None,
            "clears_first": form.clears_first or None,
            "rate_limit_s": station.pacing.limit_s or None,
            "current": found.current,
            "supply_phases": station.phases(),
            "clock_ahead_s": -behind_s if behind_s else None,
            "polled": self.sampling.polled or None,
            "ignores_curves": found.ignores_curves or None,
        }
        return tuple((name, value) for name, value in facts.items() if value is not None)

    def _of_the_transaction(self, status: str, *, awaits_start: bool, barred: bool) -> Iterator[Finding]:
        starter, auto_start = self.starter, self.station.charger.auto_start
        backend = self.station.backend
        if backend is not None and backend.why_offline:
            advice = "It is let in again once its backend can take its messages."
            yield Finding(Cause.OFFLINE, f"It is kept offline, because {backend.why_offline}. {advice}")
        if not self.station.registered and self.station.link is not None:
            yield Finding(Cause.OFFLINE, "Its backend has not accepted its boot. Register it there.")
        if "unavailable" in (status, self.station.out_of_order) and not starter.closes:
            yield Finding(Cause.UNAVAILABLE, "The charger says that it is unavailable. Set it to available.")
        if refusal := self.commands.search.refusal:
            yield Finding(
                Cause.REFUSES_PROFILES,
                f"It refuses every kind of charging profile, Absolute and Relative; its last answer was"
                f" {refusal[:40]!r}. Turn on smart charging or external control in its own settings,"
                " or reset it.",
            )
        if barred:
            remedy = (
                "Add it to ocpp.id_tags, or start remotely." if backend is None else "Ask its backend why."
            )
            yield Finding(Cause.TAG_REFUSED, f"The driver's tag was refused. {remedy}")
        if starter.resuming and not starter.can_start:
            yield Finding(
                Cause.WAITING_FOR_START,
                f"{_ENDED_BY[starter.resuming]}, and a new one needs its backend and a tag that the backend"
                " knows. Start it with a card, or from the backend.",
            )
        if starter.resuming and not starter.has_given_up:
            yield Finding(
                Cause.RESTARTING,
                f"{_ENDED_BY[starter.resuming]}. A remote start follows as soon as power is wanted.",
            )
        if starter.has_given_up:
            yield Finding(
                Cause.WAITING_FOR_START,
                "A car is plugged in, but remote starts bring no transaction. Check that the charger allows"
                " them, or plug the car in again.",
            )
        if awaits_start and starter.has_waited:
            remedy = "Start it remotely or with a card, or set auto_start."
            if starter.after_a_pause:
                remedy = "The last one ended in a pause, perhaps because of it. Start it remotely."
            elif starter.stopped_on_purpose:
                remedy = "The last one was stopped on purpose, so it takes a remote start or a card."
            elif auto_start:
                remedy = "A remote start is on its way."
            yield Finding(
                Cause.WAITING_FOR_START, f"A car is plugged in, but no transaction has started. {remedy}"
            )

    def _of_control(self) -> Iterator[Finding]:
        station, sampling = self.station, self.sampling
        seldom = (sampling.interval_s or station.capabilities.sample_s or 0) > 10 * station.profile.sample_s
        if station.awaits_reboot and (sampling.lacks_power or seldom):
            yield Finding(
                Cause.NEEDS_REBOOT,
                f"It needs a reboot before its new {station.awaits_reboot} takes effect, and reports too"
                " little until then. Reset it.",
            )
        if sampling.behind:
            yield Finding(
                Cause.BACKLOG,
                "It is sending old meter values from its queue, so its present power is unknown. If that does"
                " not end by itself, raise sample_s in its profile.",
            )
        if sampling.lacks_power:
            yield Finding(
                Cause.NO_POWER_READING,
                "Its meter values hold neither power nor current. Add the measurand Power.Active.Import in"
                " its own settings, or start a new transaction if it has just been added.",
            )
        if limit := self.foreign.imposed:
            named = " or ".join(self.foreign.profiles.values())
            source = (
                f"a foreign profile: {named}"
                if named
                else "a stored profile of another system, or its own setting"
            )
            yield Finding(
                Cause.FOREIGN_PROFILE,
                f"Its composite schedule allows only {limit.written}, because of {source}."
                " Clear its profiles.",
            )
        if (limits := self.commands.limits).is_capped:
            yield Finding(
                Cause.BACKEND_LIMIT,
                f"A charging profile of its backend allows only {limits.cap}. Change or clear it there.",
            )
        if station.charger.max_discharge_kw and (why := self.commands.limits.why_no_discharge()):
            yield Finding(Cause.CANNOT_DISCHARGE, f"It cannot discharge, because {why}.")
