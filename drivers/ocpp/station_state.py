"""What a station's EVSEs, its smart charging and its provisioning may know of it."""

import math
from collections.abc import Mapping

from controller.fleet.connector import Connector
from controller.fleet.interfaces import LEAST_PILOT_A, MOST_AC_KW, MOST_ON_ONE_PHASE_KW
from drivers.config.charger import MAX_CONNECTORS
from drivers.ocpp.backend_caps import UNCAPPED, UnattendedCaps
from drivers.ocpp.backend_state import Backend
from drivers.ocpp.backlog import Backlog
from drivers.ocpp.charging_profiles import Supply
from drivers.ocpp.forms import OTHER_FIRST_IDS, Capabilities, Form, Terms, forms, shows_a_dc_evse
from drivers.ocpp.lessons import Lessons
from drivers.ocpp.models import ModelProfile
from drivers.ocpp.pacing import Pacing
from drivers.ocpp.settings import OcppCharger
from drivers.ocpp.shared import Shared
from drivers.ocpp.station_clock import StationClock
from drivers.ocpp.transport.rpc import Answer, Link, Version, reason_code

_SAME_CLOCK_S = 3.0
_OFFERED_TAG_S = 600.0


class StationState:
    """`Station` writes these attributes. Its parts read them, and change them only through the methods."""

    def __init__(self, charger: OcppCharger, profiles: Mapping[str, ModelProfile], shared: Shared) -> None:
        self.id, self.charger, self.shared = charger.id, charger, shared
        self.profile_name, self.profile = charger.profile, profiles[charger.profile]
        self.link: Link | None = None
        self.version: Version | None = None
        self.ready = False
        """Connected, and past the moment at which it would have booted."""
        self.leaving = False
        self.backend: Backend | None = None
        """The billing backend that it is relayed to."""
        self.registered = True
        """False from its boot until its backend has accepted that."""
        self.unattended_caps = UnattendedCaps(UNCAPPED, {})
        self.out_of_order = self.fault = ""
        """The status of the station as a whole, in lower case, if it keeps it from working; and its words."""
        self.awaits_reboot = ""
        """The setting that needs one."""
        self.lessons = Lessons(shared.store, f"ocpp-learnt/{self.id}")
        self.clock = StationClock(shared.clock)
        self.backlog = Backlog(shared.clock, self.lessons.found.clock_behind_s, self._clock_shifted)
        self.clock_due_s = math.inf
        """When its clock is to be looked at again."""
        self.capabilities = Capabilities()
        self.pacing = Pacing(self.id, shared.clock, self._learnt, self.lessons.found.rate_limit_s)
        self.vendor = self.model = self.firmware = self.serial = ""
        self.fallback_kw: float | None = None
        """What its fallback profile allows each EVSE; infinity without one, and None until that is known."""
        self.due_s = self.quiet_due_s = math.inf
        """It is swept at the earlier of these. The second is put off by each sample."""
        self._quiet_due_s: dict[int, float] = {}
        self.share_is_new = self.lesson_is_new = False
        self._reset_s = -math.inf
        self._offered_tags: dict[str, float] = {}

    def evse_count(self) -> int:
        raise NotImplementedError

    def has_transactions(self) -> bool:
        raise NotImplementedError

    def first_ids_in_use(self) -> set[int]:
        raise NotImplementedError

    def forms(self) -> tuple[Form, ...]:
        charger, profile, found = self.charger, self.profile, self.lessons.found
        negative = profile.negative_limits if charger.negative_limits is None else charger.negative_limits
        terms = Terms(
            unit=charger.unit or profile.unit,
            # With the wrong number of phases, amps would give a third of the rating.
            prefers_amps=self._is_probably_ac() and self._knows_its_phases(),
            negative_limits=negative,
            omits_phases=found.refuses_phases or self.capabilities.supply_phases == 0,
            one_evse=self.evse_count() <= 1,
            found=found.form if found.version == self.version else None,
        )
        return forms(self.version or "ocpp1.6", self.capabilities, profile, terms)

    def own_profile_ids(self) -> set[int]:
        """All that our commands, our fallback profile and a transaction's standing caps may have."""
        first_ids = {form.first_id for form in self.forms()} - {OTHER_FIRST_IDS[0]} | self.first_ids_in_use()
        first_ids |= {first + MAX_CONNECTORS for first in first_ids if self.backend is not None}
        return {first + number for first in first_ids for number in range(self.evse_count() + 1)}

    def phases(self) -> int | None:
        """Those of the station itself, if it says so or its rating leaves no choice."""
        charger = self.charger
        if self.capabilities.supply_phases is not None:
            return self.capabilities.supply_phases or None
        too_weak = charger.max_charge_kw < LEAST_PILOT_A * 3 * charger.voltage_v / 1000
        return 1 if too_weak and "phases" not in charger.model_fields_set and self._is_probably_ac() else None

    def supply(self, connector: Connector) -> Supply:
        wired = len(connector.spec.phases)
        phases = min(self.phases() or wired, wired)
        pilot_phases = (phases if self._knows_its_phases() else 1) * self._is_probably_ac()
        return Supply(connector.spec, self.profile, phases, pilot_phases)

    def clock_behind_s(self) -> float:
        """Negative if it is ahead. A queue of old messages does not count."""
        seen_s, known_s = self.clock.behind_s(), self.lessons.found.clock_behind_s
        if seen_s is not None:
            set_back = known_s is not None and seen_s > known_s + _SAME_CLOCK_S and self.backlog.is_clear
            if known_s is None or seen_s < known_s - _SAME_CLOCK_S or set_back:
                self.note(clock_behind_s=float(round(seen_s)) if abs(seen_s) > _SAME_CLOCK_S else 0.0)
        return self.lessons.found.clock_behind_s or 0.0

    def note(self, **facts: object) -> None:
        if self.lessons.note(**facts):
            self._learnt()

    def keep_form(self, form: Form, *, settled: bool) -> None:
        self.note(form=form, form_is_settled=settled, version=self.version)

    def profile_answered(self, sender: int, form: Form, answer: Answer) -> None:
        """Learns what holds for the whole station. `sender` is the EVSE, or 0 for the fallback profile."""
        self.pacing.answered(sender, form.purpose, answer)
        self.note(rate_limit_s=self.pacing.guessed_s)
        if not answer.accepted and shows_a_dc_evse(form, reason_code(answer.payload)):
            self.note(refuses_phases=len(self.charger.phases) < 3 or form.one_phase or self.phases() == 1)

    def may_reset(self, quiet_s: float) -> bool:
        """Once for all its EVSEs."""
        if (now_s := self.shared.clock.monotonic()) - self._reset_s < quiet_s:
            return False
        self._reset_s = now_s
        return True

    def offer_tag(self, id_tag: str) -> None:
        """The station may ask whether the tag of a remote start is valid."""
        now_s = self.shared.clock.monotonic()
        self._offered_tags = {tag: until_s for tag, until_s in self._offered_tags.items() if until_s > now_s}
        self._offered_tags[id_tag.casefold()] = now_s + _OFFERED_TAG_S

    def allows(self, id_tag: str) -> bool:
        offered = self._offered_tags.get(id_tag.casefold(), -math.inf) > self.shared.clock.monotonic()
        return offered or self.shared.allows(id_tag)

    def set_out_of_order(self, status: str) -> None:
        self.out_of_order = status
        if not status:
            self.fault = ""

    def set_awaits_reboot(self, setting: str) -> None:
        self.awaits_reboot = setting
        self._learnt()

    def share_changed(self) -> None:
        """Left to the next sweep, since all its EVSEs change together."""
        self.share_is_new = True
        self.wake_at(-math.inf)

    def set_fallback(self, fallback_kw: float) -> None:
        self.fallback_kw = fallback_kw

    def wake_at(self, due_s: float) -> None:
        self.due_s = min(self.due_s, due_s)

    def expect_sample(self, number: int, by_s: float) -> None:
        self._quiet_due_s[number] = by_s
        self.quiet_due_s = min(self._quiet_due_s.values())

    def _clock_shifted(self) -> None:
        """It takes a few more samples to tell by how much."""
        self.clock_due_s = self.shared.clock.monotonic() + _SAME_CLOCK_S
        self.wake_at(self.clock_due_s)

    def _learnt(self) -> None:
        self.lesson_is_new = True
        self.wake_at(-math.inf)

    def _is_probably_ac(self) -> bool:
        """One that discharges is left out: it takes watts, and its car states its own least power."""
        current, stated_phases = self.lessons.found.current, self.capabilities.supply_phases
        if self.charger.max_discharge_kw or stated_phases == 0 or self.lessons.found.refuses_phases:
            return False
        return (
            bool(stated_phases)
            or current == "AC"
            or (current is None and self.charger.max_charge_kw <= MOST_AC_KW)
        )

    def _knows_its_phases(self) -> bool:
        configured = "phases" in self.charger.model_fields_set
        return configured or self.phases() is not None or self.charger.max_charge_kw > MOST_ON_ONE_PHASE_KW
