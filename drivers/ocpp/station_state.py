"""What a station's EVSEs, its smart charging and its provisioning may know of it."""

import math

from drivers.ocpp import charging_profiles
from drivers.ocpp.charging_profiles import Capabilities, Form
from drivers.ocpp.models import ModelProfile
from drivers.ocpp.pacing import Pacing
from drivers.ocpp.settings import OcppCharger
from drivers.ocpp.shared import Shared
from drivers.ocpp.station_clock import StationClock
from drivers.ocpp.transport.rpc import Answer, Link, Version, reason_code


class StationState:
    """`Station` writes these attributes. Its parts read them, and change them only through the methods."""

    def __init__(self, charger: OcppCharger, profile: ModelProfile, shared: Shared) -> None:
        self.id, self.charger, self.profile, self.shared = charger.id, charger, profile, shared
        self.link: Link | None = None
        self.version: Version | None = None
        self.ready = False
        """Connected, and past the moment at which it would have booted."""
        self.leaving = False
        self.out_of_order = False
        self.clock = StationClock(shared.clock)
        self.capabilities = Capabilities()
        self.pacing = Pacing(self.id, shared.clock, self._pace_changed)
        self.refuses_phases = False
        self.vendor = self.model = self.firmware = ""
        self.fallback_kw: float | None = None
        """What its fallback profile allows each EVSE; infinity without one, and None until that is known."""
        self.due_s = math.inf
        self.share_is_new = self.pace_is_new = False

    def forms(self) -> tuple[Form, ...]:
        charger, profile = self.charger, self.profile
        negative = profile.negative_limits if charger.negative_limits is None else charger.negative_limits
        version, unit = self.version or "ocpp1.6", charger.unit or profile.unit
        return charging_profiles.forms(
            version, self.capabilities, profile, unit, negative, self.refuses_phases
        )

    def profile_answered(self, sender: int, form: Form, answer: Answer) -> None:
        """Learns what holds for the whole station. `sender` is the EVSE, or 0 for the fallback profile."""
        self.pacing.answered(sender, form.purpose, answer)
        if not answer.accepted and charging_profiles.shows_a_dc_evse(form, reason_code(answer.payload)):
            self.refuses_phases = len(self.shared.fleet.connector(self.id).spec.phases) < 3

    def _pace_changed(self) -> None:
        self.pace_is_new = True
        self.wake_at(-math.inf)

    def set_out_of_order(self, out_of_order: bool) -> None:
        self.out_of_order = out_of_order

    def share_changed(self) -> None:
        """Left to the next sweep, since all its EVSEs change together."""
        self.share_is_new = True
        self.wake_at(-math.inf)

    def set_fallback(self, fallback_kw: float) -> None:
        self.fallback_kw = fallback_kw

    def wake_at(self, due_s: float) -> None:
        self.due_s = min(self.due_s, due_s)
