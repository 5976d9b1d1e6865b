"""The outcome of a validation, and its JSON form."""

from dataclasses import asdict, dataclass, field, replace
from typing import Literal, NamedTuple

from controller.arrays import Bools, Floats
from controller.clock import iso
from controller.reserve.products import Product
from markets.reports.origin import Origin
from markets.validation.timeline import Timeline

MAX_REASONS = 50


class Accrual(NamedTuple):
    """A period's money row by row, so that it can be split at any time. A row with no price has none."""

    utc_s: Floats
    seconds: Floats
    revenue_eur: Floats
    penalty_eur: Floats
    unpriced: Bools
    """Sold, but at no known price."""
    sold: Bools


@dataclass(frozen=True, kw_only=True)
class Period:
    """One product in one market period, over the span judged. None is a figure that could not be had."""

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
    """Of the sold time that has a price. None if none of it has."""
    product: str = ""
    """Its name. Products that are sold at once each have their own periods."""
    held: float | None = None
    """Share of the time with a stated capacity in which the bid was held. None if none was stated."""
    least_held_up_kw: float | None = None
    least_held_down_kw: float | None = None
    energy_share: float | None = None
    """Share of the requested quarter-hour energy that reached the grid, after what the baseline took back."""
    energy_share_margin: float | None = None
    shown_up: float | None = None
    shown_down: float | None = None
    """The largest activation that the period put to the test, as a share of the bid. None if not sold."""
    nem_s: float = 0.0
    aem_s: float = 0.0
    """Time in normal, and in alert, state energy management."""
    least_notice_s: float | None = None
    """The shortest time by which a baseline was declared ahead."""
    price_eur_mw_h: float | None = None
    """The mean over the capacity that has a price."""
    unpriced_s: float = 0.0
    """Sold time that has no price, and so is in neither `revenue_eur` nor `penalty_eur`."""
    accrual: Accrual | None = field(default=None, compare=False, repr=False)
    """None if the period is not judged."""

    def to_json(self) -> dict[str, object]:
        row: dict[str, object] = {}
        for name, value in vars(self).items():
            if name == "accrual":
                continue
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
    """The main product. Those stacked on it that were sold are in `products`."""
    periods: tuple[Period, ...]
    """In order of time, and within one time in the order of `products`."""
    notes: tuple[str, ...]
    timeline: Timeline
    """Its bids and its request are the sums over all products."""
    lower_kw: Floats
    upper_kw: Floats
    outside: Bools
    """The band and the rows outside it, for each row of `timeline`."""
    baseline: Literal["moving", "declared"] = "moving"
    energy_share: float | None = None
    energy_share_margin: float | None = None
    """As in `Period`, over all the time judged."""
    origin: Origin = field(default_factory=Origin)

    @property
    def emulated(self) -> bool:
        return self.origin.emulated

    @property
    def products(self) -> list[Product]:
        """Those that have periods."""
        names = {period.product for period in self.periods}
        return [product for product in (self.product, *self.product.stacked) if product.name in names]

    def of(self, product: Product) -> "Validation":
        """With the periods, and so the verdict and totals, of one of `products` alone."""
        periods = tuple(period for period in self.periods if period.product == product.name)
        return replace(self, product=product, periods=periods)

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
        several = len(self.products) > 1
        reasons = [
            f"{f'{period.product}, ' if several else ''}period from {iso(period.start_utc_s)}: {reason}"
            for period in self.judged
            for reason in period.reasons
        ]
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

    @property
    def held(self) -> float | None:
        shares = [(p.sold_s, p.held) for p in self.judged if p.held is not None]
        sold_s = sum(seconds for seconds, _ in shares)
        return sum(seconds * share for seconds, share in shares) / sold_s if sold_s else None

    @property
    def shown_up(self) -> float | None:
        return max((p.shown_up for p in self.judged if p.shown_up is not None), default=None)

    @property
    def shown_down(self) -> float | None:
        return max((p.shown_down for p in self.judged if p.shown_down is not None), default=None)

    @property
    def least_notice_s(self) -> float | None:
        return min((p.least_notice_s for p in self.judged if p.least_notice_s is not None), default=None)

    def total(self, name: str) -> float | None:
        """The sum of a figure over the periods that have it."""
        values = [value for period in self.periods if (value := getattr(period, name)) is not None]
        return round(float(sum(values)), 6) if values else None

    def to_json(self) -> dict[str, object]:
        return {
            **self._figures(),
            "reasons": self.reasons,
            "notes": list(self.notes),
            "unverified": list(self.product.unverified),
            "changed": list(self.product.changed),
            "start": iso(self.periods[0].start_utc_s),
            "end": iso(self.periods[-1].end_utc_s),
            "baseline": self.baseline,
            "least_notice_s": self.least_notice_s,
            "energy_share": self.energy_share,
            "energy_share_margin": self.energy_share_margin,
            "emulated": self.emulated,
            "origin": asdict(self.origin),
            "products": [self.of(product)._figures() for product in self.products],
            "periods": [period.to_json() for period in self.periods],
        }

    def _figures(self) -> dict[str, object]:
        sums = ("energy_up_kwh", "energy_down_kwh", "nem_s", "aem_s", "revenue_eur", "penalty_eur")
        return {
            "verdict": self.verdict,
            "product": self.product.name,
            "availability": self.availability,
            "in_band": self.in_band,
            "held": self.held,
            "shown_up": self.shown_up,
            "shown_down": self.shown_down,
            **{name: self.total(name) for name in sums},
            "unpriced_s": self.total("unpriced_s"),
        }
