"""The outcome of a validation, and its JSON form."""

from dataclasses import asdict, dataclass
from typing import Literal

from controller.arrays import Bools, Floats
from controller.clock import iso
from controller.reserve.products import Product
from markets.validation.timeline import Timeline

MAX_REASONS = 50


@dataclass(frozen=True, kw_only=True)
class Period:
    """One market period, over the span that the data covers. None is a figure that could not be had."""

    start_utc_s: float
    end_utc_s: float
    verdict: Literal["pass", "fail", "not judged"]
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    sold_s: float = 0.0
    bid_up_kw: float = 0.0
    bid_down_kw: float = 0.0
    availability: float | None = None
    in_band: float | None = None
    """Share of the available time."""
    gain: float | None = None
    gain_margin: float | None = None
    delay_s: float | None = None
    worst_shortfall_kw: float | None = None
    worst_shortfall_utc_s: float | None = None
    rms_error_kw: float | None = None
    energy_up_kwh: float = 0.0
    energy_down_kwh: float = 0.0
    requested_up_kwh: float = 0.0
    requested_down_kwh: float = 0.0
    pjm_score: float | None = None
    pjm_accuracy: float | None = None
    pjm_delay: float | None = None
    pjm_precision: float | None = None
    alert_s: float = 0.0
    excused_s: float = 0.0
    revenue_eur: float | None = None
    penalty_eur: float | None = None

    def to_json(self) -> dict[str, object]:
        row: dict[str, object] = {}
        for name, value in asdict(self).items():
            if name.endswith("_utc_s"):
                key = name.removesuffix("_utc_s")
                row[key if key in ("start", "end") else f"{key}_at"] = None if value is None else iso(value)
            elif isinstance(value, tuple):
                row[name] = list(value)
            else:
                row[name] = round(value, 6) + 0.0 if isinstance(value, float) else value
        return row


@dataclass(frozen=True, kw_only=True)
class Validation:
    product: Product
    periods: tuple[Period, ...]
    notes: tuple[str, ...]
    timeline: Timeline
    lower_kw: Floats
    upper_kw: Floats
    outside: Bools
    """The band and the rows outside it, for each row of `timeline`."""

    @property
    def judged(self) -> list[Period]:
        return [period for period in self.periods if period.verdict != "not judged"]

    @property
    def verdict(self) -> Literal["pass", "fail"]:
        return "fail" if self.reasons else "pass"

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is a failure; empty if it is not."""
        if not self.judged:
            return ["nothing to judge: no measured delivery has a bid"]
        reasons = [f"period from {iso(p.start_utc_s)}: {reason}" for p in self.judged for reason in p.reasons]
        more = len(reasons) - MAX_REASONS
        return reasons if more <= 0 else [*reasons[:MAX_REASONS], f"and {more} more, listed by period"]

    @property
    def availability(self) -> float | None:
        sold_s = sum(p.sold_s for p in self.judged)
        return sum(p.sold_s * (p.availability or 0) for p in self.judged) / sold_s if sold_s else None

    @property
    def in_band(self) -> float | None:
        shares = [(p.sold_s * (p.availability or 0), p.in_band or 0) for p in self.judged]
        available_s = sum(seconds for seconds, _ in shares)
        return sum(seconds * share for seconds, share in shares) / available_s if available_s else None

    def total(self, name: str) -> float | None:
        """The sum of a figure over the periods that have it."""
        values = [value for period in self.periods if (value := getattr(period, name)) is not None]
        return round(float(sum(values)), 6) if values else None

    def to_json(self) -> dict[str, object]:
        sums = ("energy_up_kwh", "energy_down_kwh", "revenue_eur", "penalty_eur")
        return {
            "verdict": self.verdict,
            "reasons": self.reasons,
            "notes": list(self.notes),
            "product": self.product.name,
            "unverified": list(self.product.unverified),
            "changed": list(self.product.changed),
            "start": iso(self.periods[0].start_utc_s),
            "end": iso(self.periods[-1].end_utc_s),
            "availability": self.availability,
            "in_band": self.in_band,
            **{name: self.total(name) for name in sums},
            "periods": [period.to_json() for period in self.periods],
        }
