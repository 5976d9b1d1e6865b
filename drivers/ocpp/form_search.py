"""Finds the form in which one EVSE takes commands: past those that it refuses, and those that it ignores."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from drivers.ocpp.forms import OTHER_FIRST_IDS, Form
from drivers.ocpp.station_state import StationState

log = logging.getLogger(__name__)
# A form that has worked is given up only after this many refusals in a row: one may be a passing state.
_REFUSALS_OF_A_PROVEN_FORM = 3
_PAUSE_S = (2.0, 60.0)
# Stations also refuse for a while, as at a transaction's start, so a form that can discharge is tried again.
_RETRY_S = (15.0, 3600.0)
_NEXT_ROUND_S = 900.0
_LOGGED_REFUSALS = 4


class FormSearch:
    """A form that one search ends on may owe that to a passing fault. So the next car starts from the best
    form again, and only a form that is found twice is kept for good."""

    def __init__(self, station: StationState, number: int, on_change: Callable[[], None]) -> None:
        self._station, self._number, self._on_change = station, number, on_change
        self._now = station.shared.clock.monotonic
        self._forms: tuple[Form, ...] = ()
        self.form = Form(mode="limit", kind="Absolute", unit="W", stack_level=0)
        self.epoch = 0
        """Rises with each form, so that a late answer is not held against the next."""
        self.proven = False
        """The station has accepted the form."""
        self.paused_until_s = 0.0
        """Not zero while the station is left alone after refusing every form."""
        self.refusal = ""
        """Its last word, once it has refused every form and until it takes one."""
        self._pause_s, self._retry_s, self._retry_at_s = _PAUSE_S[0], _RETRY_S[0], math.inf
        self._failures = 0
        self._refused: set[Form] = set()
        self._ignored: Form | None = None
        self._untried: list[Form] = []
        self._next_round_s = -math.inf
        self._found_once: Form | None = None

    @property
    def best(self) -> Form:
        return self._forms[0]

    def begin_again(self, *, new_car: bool = False) -> None:
        """Forgets what was refused: a new car or a new connection may take it."""
        if new_car and (unsettled := self._station.lessons.take_unsettled_form()):
            self._found_once = unsettled
        self._forms, self._refused, self._ignored = self._station.forms(), set(), None
        self.paused_until_s, self._pause_s, self._retry_s = 0.0, _PAUSE_S[0], _RETRY_S[0]
        spoilt, self._next_round_s, self.refusal = new_car and self.refusal, -math.inf, ""
        if spoilt:  # Some firmware refuses all for the rest of a transaction, once it has refused one.
            self._found_once = replace(self.best, stack_level=0, clears_first=True)
        self._use(self._found_once if spoilt and self._found_once else self.best)

    def follow_station(self) -> bool:
        """What is known of the station has changed. Returns whether the commands are to be sent anew."""
        before, self._forms = self._forms, self._station.forms()
        same_unit = not before or before[0].unit == self.best.unit
        ours = self.form.omits_phases == self.best.omits_phases
        ours &= self.form.first_id > self._station.capabilities.last_reserved_id
        if self._forms == before or (
            self.proven and same_unit and ours and any(map(self.form.is_like, self._forms))
        ):
            return False
        self._refused.clear()
        if self.form != self.best:
            self._use(self.best)
        return True

    def accepted(self) -> None:
        self._failures, self._pause_s, self._refused = 0, _PAUSE_S[0], set()
        if not self.proven and self._ignored is None:
            self._remember()
        self.proven = True
        if self.refusal:
            self.refusal = ""
            self._on_change()

    def refused(self, why: str, *, unanswered: bool, fractional: bool) -> bool:
        """Returns whether there is a new form to send."""
        if unanswered and self.proven:
            return False
        self._failures += 1
        if self._failures < (_REFUSALS_OF_A_PROVEN_FORM if self.proven else 1 + unanswered):
            return False
        manners = [replace(self.form, whole_amps=True)] if fractional and not unanswered else []
        if why == "InvalidProfileId":
            manners = [form for form in self._forms if form.first_id == OTHER_FIRST_IDS[-1]]
        elif self.proven or why == "DuplicateProfile":
            manners.append(replace(self.form, clears_first=True))
        self._step_down(why, [*manners, *self._forms])
        return True

    def updates_refused(self, why: str) -> None:
        self._refused.update(form for form in self._forms if form.dynamic)
        self._step_down(f"updates: {why}", self._forms)

    def adopt(self, form: Form) -> None:
        """A manner that can do no harm, so that a suspicion is enough."""
        if form != self.form and self._ignored is None:
            self._use(form)
            self._on_change()

    def ignored(self, alternatives: Iterable[Form]) -> None:
        if self._ignored is None:
            if self._now() < self._next_round_s:
                return
            known = [form for form in (self._found_once, self.best) if form and form != self.form]
            self._ignored, self._untried = self.form, list(dict.fromkeys([*known, *alternatives]))
        log.info("Charger %r connector %d does not act on a %s", self._station.id, self._number, self.form)
        self._try_the_next()

    def followed(self) -> None:
        self._ignored = None
        if self.proven:
            self._remember()

    def sweep(self, now_s: float) -> None:
        if 0 < self.paused_until_s <= now_s:
            self.paused_until_s = 0.0
            self._on_change()
        if now_s >= self._retry_at_s:
            self._retry_s = min(4 * self._retry_s, _RETRY_S[1])
            self._use(self.best)
            self._on_change()
        self._station.wake_at(min(self._retry_at_s, self.paused_until_s or math.inf))

    def _try_the_next(self) -> None:
        assert self._ignored is not None
        if self._untried:
            self._use(self._untried.pop(0))
        else:
            self._use(self._ignored)
            self._ignored, self._next_round_s = None, self._now() + _NEXT_ROUND_S
        self._on_change()

    def _costs_discharge(self) -> bool:
        return self.form.mode != self.best.mode and self._station.charger.max_discharge_kw > 0

    def _remember(self) -> None:
        if self.form != self.best and not self._costs_discharge():
            self._station.keep_form(self.form, settled=self.form == self._found_once)
            self._forms = self._station.forms()

    def _use(self, form: Form) -> None:
        self.form, self.proven, self._failures, self._retry_at_s = form, False, 0, math.inf
        self.epoch += 1

    def _step_down(self, why: str, candidates: Iterable[Form]) -> None:
        name = (self._station.id, self._number)
        log.log(
            logging.DEBUG if self.refusal or len(self._refused) >= _LOGGED_REFUSALS else logging.INFO,
            "Charger %r connector %d refused a %s: %r",
            *name,
            self.form,
            why,
        )
        if self._ignored is not None:
            self._try_the_next()
            return
        self._refused.add(self.form)
        form = next((form for form in candidates if form not in self._refused), None)
        if form is None:
            if not self.refusal:
                log.warning("Charger %r connector %d refuses every kind of charging profile", *name)
            self.refusal, self._refused = why, set()
            self.paused_until_s = self._now() + self._pause_s
            self._pause_s = min(2 * self._pause_s, _PAUSE_S[1])
            self._station.wake_at(self.paused_until_s)
        self._use(form or self.best)
        if self._costs_discharge():
            self._retry_at_s = self._now() + self._retry_s
            self._station.wake_at(self._retry_at_s)
        self._on_change()
