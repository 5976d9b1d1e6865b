"""What a connector has shown of itself and of its car, and for how long that is believed."""

from typing import Any, TypedDict, cast

from controller.fleet.interfaces import Device


class Traits(TypedDict, total=False):
    """A missing key has not been shown. To *release* is to move towards zero, from either side."""

    release_delay_s: float
    release_ramp_kw_per_s: float
    power_scale: float
    """Its power readings are multiplied by this."""
    unsigned_discharge: bool
    pause_ends_transaction: bool

    charge_delay_s: float
    charge_ramp_kw_per_s: float
    discharge_delay_s: float
    discharge_ramp_kw_per_s: float
    least_charge_kw: float
    least_discharge_kw: float
    most_charge_kw: float
    most_discharge_kw: float
    sleeps_in_a_pause: bool
    quits_in_a_pause: bool
    ignores_a_pause: bool


_OF_THE_CHARGER = {
    "release_delay_s",
    "release_ramp_kw_per_s",
    "power_scale",
    "unsigned_discharge",
    "pause_ends_transaction",
}
# Every car ends on a taper, so two low limits in a row say nothing of the charger.
_NEVER_INHERITED = {"most_charge_kw", "most_discharge_kw"}
_PARTS = ("charger", "car", "last_car", "usual")


def _milder(name: str, one: Any, other: Any) -> Any:
    return max(one, other) if "ramp" in name else min(one, other)


class TraitKeeper:
    """A car's traits go with it, unless the car before showed them too: then they may be the charger's.

    The third car starts with those. If it has no occasion to show them again, the fourth starts afresh.
    """

    __slots__ = ("_device", "_parts", "_session", "known")

    def __init__(self, saved: dict[str, Any] | None) -> None:
        saved = saved or {}
        self._device: list[str] = saved.get("device", [""] * 4)
        self._session: int = saved.get("session", 0)
        self._parts: dict[str, dict[str, Any]] = {part: saved.get(part, {}) for part in _PARTS}
        self._combine()

    def as_json(self) -> dict[str, Any] | None:
        parts = {part: dict(values) for part, values in self._parts.items() if values}
        return {"device": self._device, "session": self._session, **parts} if parts else None

    def learn(self, traits: Traits, forget: tuple[str, ...]) -> bool:
        """Returns whether anything has changed."""
        before = self.as_json()
        for name, value in traits.items():
            self._parts["charger" if name in _OF_THE_CHARGER else "car"][name] = value
        for name in forget:
            for values in self._parts.values():
                values.pop(name, None)
        self._combine()
        return self.as_json() != before

    def follow(self, device: Device, session: int) -> bool:
        """Forgets what another firmware, unit or car makes void. Returns whether there was any."""
        names = [device.vendor, device.model, device.firmware, device.serial]
        if session == self._session and names == self._device:
            return False
        before, parts = self.as_json(), self._parts
        # A name that is blank has only not been read yet.
        if any(new and old and new != old for new, old in zip(names, self._device, strict=True)):
            self.forget_all()
        elif session != self._session and self._session:
            car, last_car = parts["car"], parts["last_car"]
            shared = (car.keys() & last_car.keys()) - _NEVER_INHERITED
            parts["usual"] = {name: _milder(name, car[name], last_car[name]) for name in shared}
            parts["last_car"], parts["car"] = car, {}
            self._combine()
        self._device = [new or old for new, old in zip(names, self._device, strict=True)]
        self._session = session
        return self.as_json() != before

    def forget_all(self) -> None:
        self._parts = {part: {} for part in _PARTS}
        self._combine()

    def _combine(self) -> None:
        parts = self._parts
        self.known = cast(Traits, parts["usual"] | parts["car"] | parts["charger"])
