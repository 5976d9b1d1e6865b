"""The business case under each market design: value, break-even, sensitivity and boundary."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.arrays import Floats
from markets.economics import npv
from markets.economics.curve import RevenueCurve
from markets.economics.settings import NpvScenario, NpvSettings

FACTORS = (1 - npv.SWING, 1 + npv.SWING)
PRICE_FACTORS = sorted((1.0, *FACTORS))


@dataclass(frozen=True, kw_only=True)
class Appraisal:
    """One design. Arrays are per vehicle, for fleets of 1, 2, 3... vehicles."""

    name: str
    design: dict[str, float]
    revenue_eur: Floats
    npv_eur: Floats
    verdict: npv.Verdict
    sensitivity: dict[str, list[npv.Verdict]]
    """For each of `npv.PARAMETERS`, at each of `FACTORS`."""


def appraise(curve: RevenueCurve, scenario: NpvScenario) -> Appraisal:
    costs, market, largest = scenario.npv, curve.terms.market, scenario.largest()
    revenue_eur = curve.per_vehicle_eur(largest)

    def varied(parameter: str, factor: float) -> npv.Verdict:
        if parameter == "price":
            return npv.judge(npv.npv_eur(costs, factor * revenue_eur))
        if parameter == "margin":
            return npv.judge(npv.npv_eur(costs, curve.per_vehicle_eur(largest, factor * curve.terms.margin)))
        changed = costs.model_copy(update={parameter: factor * getattr(costs, parameter)})
        return npv.judge(npv.npv_eur(changed, revenue_eur))

    hours, npv_eur = curve.terms.product.period_s / 3600, npv.npv_eur(costs, revenue_eur)
    return Appraisal(
        name=_design_name(hours, market.min_kw, market.step_kw),
        design={"product_hours": hours, "min_kw": market.min_kw, "step_kw": market.step_kw},
        revenue_eur=revenue_eur,
        npv_eur=npv_eur,
        verdict=npv.judge(npv_eur),
        sensitivity={name: [varied(name, factor) for factor in FACTORS] for name in npv.PARAMETERS},
    )


def summary(appraisal: Appraisal, scenario: NpvScenario) -> dict[str, Any]:
    return {
        "name": appraisal.name,
        **appraisal.design,
        **_rounded(vars(appraisal.verdict)),
        "sizes": [at_size(appraisal, scenario.npv, vehicles) for vehicles in scenario.sizes()],
        "sensitivity": [
            {"parameter": parameter, "factor": factor, **_rounded(vars(verdict))}
            for parameter, verdicts in appraisal.sensitivity.items()
            for factor, verdict in zip(FACTORS, verdicts, strict=True)
        ],
        "boundary": [
            {
                "vehicles": vehicles,
                "price_factor": factor,
                **_rounded(vars(npv.boundary(scenario.npv, factor * appraisal.revenue_eur[vehicles - 1]))),
            }
            for vehicles in scenario.sizes()
            for factor in PRICE_FACTORS
        ],
    }


def at_size(appraisal: Appraisal, costs: NpvSettings, vehicles: int) -> dict[str, Any]:
    """Per vehicle, but for `fleet_npv_eur`."""
    size, npv_eur = np.array(float(vehicles)), appraisal.npv_eur[vehicles - 1]
    return _rounded(
        {
            "vehicles": vehicles,
            "revenue_eur": appraisal.revenue_eur[vehicles - 1],
            "investment_eur": npv.investment_eur(costs, size),
            "yearly_cost_eur": npv.yearly_cost_eur(costs, size),
            "npv_eur": npv_eur,
            "fleet_npv_eur": vehicles * npv_eur,
        }
    )


def _rounded(figures: dict[str, Any]) -> dict[str, Any]:
    return {key: round(float(value), 2) if key.endswith("_eur") else value for key, value in figures.items()}


def _design_name(hours: float, min_kw: float, step_kw: float) -> str:
    parts = ["1 week" if hours == 168 else f"{hours:g} h"]
    if min_kw > step_kw:
        parts.append(f"from {min_kw / 1000:g} MW")
    return ", ".join([*parts, f"{step_kw / 1000:g} MW steps" if step_kw else "no steps"])
