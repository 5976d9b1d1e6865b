"""Reserve products as data. Sources and the status of each figure are in docs/products.md."""

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Product:
    """Activation runs from -1 (all of the up bid: consume less) to 1 (all of the down bid: consume more)."""

    name: str
    title: str = ""
    nominal_hz: float = 50.0
    curve: tuple[tuple[float, float], ...] = ()
    """(deviation in Hz, activation) points, flat beyond both ends. Empty: follow an external signal."""
    deadband_hz: float = 0.0
    """No response up to this deviation; beyond it the curve applies unshifted."""
    directions: Literal["both", "up", "down"] = "both"
    symmetric: bool = False
    """The up and down bids must be equal."""
    endurance_s: float = 900.0
    """How long a full activation must be sustainable."""
    period_s: float = 3600.0
    """Length of a market period."""
    timezone: str = "UTC"
    """Periods count from `day_start_s` after midnight in this zone."""
    day_start_s: float = 0.0
    start_s: float = 2.0
    """The response to a step must begin within this time."""
    full_s: float = 30.0
    """The response to a step must be complete within this time."""
    resolution_hz: float = 0.01
    """The coarsest meter step that will do."""
    alert: tuple[tuple[float, float], ...] = ()
    """(deviation in Hz, seconds) pairs: beyond that deviation for that long, the grid is in alert state."""
    recovery_s: float = 0.0
    """Time a limited-energy unit has to refill after an alert state that used up its endurance."""
    recharge_band_hz: float | None = None
    """The baseline is re-planned only while the deviation is within this."""
    tolerance: float = 0.05
    """Allowed shortfall, as a share of the bid."""
    over_tolerance: float = 0.2
    """Allowed over-delivery at full activation, as a share of the bid."""
    gain_tolerance: float = 0.2
    """How far the fitted gain may lie from 1."""
    max_outside_s: float = 60.0
    """Longest unbroken time outside the tolerance band."""
    min_in_band: float = 0.95
    """Share of a period's time that must lie in the tolerance band."""
    min_availability: float = 0.99
    """Share of the sold time for which there must be data and a working service."""
    max_delay_s: float | None = None
    """Longest mean delay of the response. None is that of a straight ramp from `start_s` to `full_s`."""
    min_score: float = 0.0
    """Lowest three-part performance score of a period."""
    qualifying_score: float = 0.0
    """If above zero, prequalification is a test signal that must be followed with this score."""
    unverified: tuple[str, ...] = ()
    """Fields whose values were found in no source, or are this project's own choice."""
    changed: tuple[str, ...] = ()
    """Fields in which the configuration departs from the shipped product of this name."""

    def __post_init__(self) -> None:
        deviations, activations = np.array(self.curve).reshape(-1, 2).T
        if len(self.curve) == 1 or (np.diff(deviations) <= 0).any():
            raise InputError("a curve needs two or more points, in order of rising deviation")
        if (np.abs(activations) > 1).any() or (np.diff(activations) < 0).any():
            raise InputError("a curve's activation lies within -1 to 1 and never falls as frequency rises")
        if self.curve and abs(np.interp(0.0, deviations, activations)) > 1e-9:
            raise InputError("a curve's activation is zero at the nominal frequency")
        if self.symmetric and self.directions != "both":
            raise InputError("a symmetric product needs both directions")
        if self.start_s > self.full_s:
            raise InputError("start_s cannot be later than full_s")

    @property
    def follows_signal(self) -> bool:
        return not self.curve

    @property
    def allowed_delay_s(self) -> float:
        return (self.start_s + self.full_s) / 2 if self.max_delay_s is None else self.max_delay_s

    @property
    def caveats(self) -> list[str]:
        kinds = {
            f"unverified figures of {self.name}": self.unverified,
            "changed in the configuration": self.changed,
        }
        return [f"{kind}: {', '.join(keys)}" for kind, keys in kinds.items() if keys]

    def deviation_hz(self, activation: float) -> float:
        """The deviation nearest to nominal at which the curve reaches `activation`."""
        side = 1.0 if activation > 0 else -1.0
        deviations, activations = side * self._columns[:, :: int(side)]
        past = min(int(np.searchsorted(activations, abs(activation))), len(activations) - 1)
        near = slice(max(past - 1, 0), past + 1)
        return side * float(np.interp(abs(activation), activations[near], deviations[near]))

    @cached_property
    def _columns(self) -> Floats:
        return np.array(self.curve).T.copy()

    def activations(self, values: Floats) -> Floats:
        """Activation for frequencies in Hz or, if the product follows one, signal values. NaN stays NaN."""
        if not self.follows_signal:
            # Rounded so that 50.01 - 50 counts as inside a 10 mHz deadband.
            deviation = np.round(values - self.nominal_hz, 9)
            values = np.interp(deviation, self._columns[0], self._columns[1])
            values = np.where(np.abs(deviation) <= self.deadband_hz, 0.0, values)
        lowest, highest = (
            (0.0 if self.directions == "down" else -1.0),
            (0.0 if self.directions == "up" else 1.0),
        )
        return np.minimum(np.maximum(values, lowest), highest)

    def activation(self, value: float) -> float:
        """`activations` of one value, to the bit, without NumPy's overhead in every tick."""
        if math.isnan(value):
            return math.nan
        if self.curve:
            deviation = round(min(max(value - self.nominal_hz, -1e6), 1e6) * 1e9) / 1e9
            past = bisect_right(self.curve, (deviation, math.inf))
            hz, value = self.curve[max(past - 1, 0)]
            if abs(deviation) <= self.deadband_hz:
                value = 0.0
            elif 0 < past < len(self.curve):
                next_hz, next_value = self.curve[past]
                value += (next_value - value) / (next_hz - hz) * (deviation - hz)
        value = min(max(value, 0.0 if self.directions == "down" else -1.0), 1.0)
        return float(min(value, 0.0) if self.directions == "up" else value)


def _mirrored(*points: tuple[float, float]) -> tuple[tuple[float, float], ...]:
    return (*((-hz, -share) for hz, share in reversed(points)), *points)


_OWN_LIMITS = ("gain_tolerance", "max_outside_s", "min_in_band", "min_availability", "max_delay_s")
_JUDGING = ("tolerance", "over_tolerance", *_OWN_LIMITS)
_FCR_CE = Product(
    name="fcr-ce",
    title="Continental Europe FCR",
    curve=_mirrored((0.2, 1.0)),
    period_s=4 * 3600,
    timezone="Europe/Berlin",
    alert=((0.1, 300), (0.05, 900)),
    recovery_s=7200,
    recharge_band_hz=0.1,
    tolerance=0.1,
    unverified=("start_s", "endurance_s", "recovery_s", "recharge_band_hz", *_JUDGING),
)
_FCR_D = Product(
    name="fcr-d-up",
    title="Nordic FCR-D up",
    curve=((-0.5, -1.0), (-0.1, 0.0)),
    directions="up",
    endurance_s=1200,
    timezone="Europe/Stockholm",
    start_s=2.5,
    full_s=7.5,
    recharge_band_hz=0.1,
    unverified=("start_s", *_OWN_LIMITS),
)
_DC = Product(
    name="dc",
    title="GB Dynamic Containment",
    curve=_mirrored((0.015, 0.0), (0.2, 0.05), (0.5, 1.0)),
    period_s=4 * 3600,
    timezone="Europe/London",
    day_start_s=-3600,
    start_s=0.5,
    full_s=1.0,
    tolerance=0.03,
    over_tolerance=0.03,
    max_outside_s=10,
    min_availability=0.999,
    unverified=_JUDGING,
)

PRODUCTS = {
    product.name: product
    for product in (
        _FCR_CE,
        replace(_FCR_CE, name="fcr-ce-up", title="Continental Europe FCR, up only", directions="up"),
        replace(_FCR_CE, name="fcr-ce-down", title="Continental Europe FCR, down only", directions="down"),
        Product(
            name="fcr-n",
            title="Nordic FCR-N",
            curve=_mirrored((0.1, 1.0)),
            symmetric=True,
            endurance_s=3600,
            timezone="Europe/Stockholm",
            start_s=10,
            full_s=180,
            max_delay_s=60,
            recharge_band_hz=0.1,
            unverified=("start_s", "full_s", *_OWN_LIMITS),
        ),
        _FCR_D,
        replace(
            _FCR_D,
            name="fcr-d-down",
            title="Nordic FCR-D down",
            curve=((0.1, 0.0), (0.5, 1.0)),
            directions="down",
        ),
        _DC,
        replace(
            _DC,
            name="dm",
            title="GB Dynamic Moderation",
            curve=_mirrored((0.015, 0.0), (0.1, 0.05), (0.2, 1.0)),
            endurance_s=1800,
        ),
        replace(
            _DC,
            name="dr",
            title="GB Dynamic Regulation",
            curve=_mirrored((0.015, 0.0), (0.2, 1.0)),
            endurance_s=3600,
            start_s=2,
            full_s=10,
            tolerance=0.05,
            over_tolerance=0.05,
        ),
        Product(
            name="afrr",
            title="German aFRR",
            endurance_s=3600,
            period_s=4 * 3600,
            timezone="Europe/Berlin",
            start_s=30,
            full_s=300,
            tolerance=0.1,
            unverified=("endurance_s", *_JUDGING),
        ),
        Product(
            name="pjm-reg",
            title="PJM regulation",
            nominal_hz=60,
            symmetric=True,
            period_s=1800,
            timezone="America/New_York",
            start_s=10,
            full_s=30,
            min_score=0.4,
            qualifying_score=0.75,
            unverified=("endurance_s", "start_s", "full_s", "qualifying_score", *_JUDGING),
        ),
    )
}


def product_named(name: str) -> Product:
    try:
        return PRODUCTS[name.strip().lower()]
    except KeyError:
        raise InputError(f"unknown product {name!r}; choose one of {', '.join(PRODUCTS)}") from None
