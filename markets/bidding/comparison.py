"""What one fleet earns under each rule set, and which rule holds it back."""

from dataclasses import dataclass

from drivers.files.prices.series import Prices
from markets.bidding.bidder import Bidder
from markets.bidding.revenue import earnings
from markets.bidding.runs import Progress, no_progress, part_of
from markets.scenario import RULE_PRESETS, MarketSettings

_SHORTEST_HOURS = 1
# A gain below this share is within the noise of the simulation.
_NOTABLE = 0.005


@dataclass(frozen=True, kw_only=True)
class Standing:
    rules: str
    eur_per_vehicle_year: float
    held_back_by: str | None
    """The rule whose lifting gains most. If no single one opens the market, those that together do."""
    eur_if_lifted: float


def _liftable(market: MarketSettings, hours: float) -> dict[str, dict[str, object]]:
    """The rules that this market has, barriers to entry first, each with the change that lifts it."""
    rules: dict[str, dict[str, object]] = {
        "fleets not admitted": {"admits_fleets": True},
        "no pooling across grids": {"pools_grids": True},
        "financial aggregation": {"aggregation": "operational"},
        # A step is a minimum too.
        "minimum bid and step" if market.step_kw else "minimum bid": {"min_kw": 0, "step_kw": 0},
        "bid cap": {"max_kw": max(market.max_kw, MarketSettings().max_kw)},
        "symmetry": {"symmetric": False},
        "payment scheme": {"payment": "uniform"},
    }
    if hours > _SHORTEST_HOURS:
        rules["product length"] = {"product_hours": _SHORTEST_HOURS}
    return {name: change for name, change in rules.items() if market.model_copy(update=change) != market}


def _standing(bidder: Bidder, name: str, market: MarketSettings, prices: Prices | None) -> Standing:
    def eur(change: dict[str, object]) -> float:
        changed = market.model_copy(update=change)
        total = earnings(bidder.bids(changed), bidder.terms(changed), prices).eur_per_year
        return total / bidder.fleet.settings.vehicles

    rules = _liftable(market, bidder.terms(market).product.period_s / 3600)
    if name in RULE_PRESETS and "product_hours" not in RULE_PRESETS[name]:
        rules.pop("product length", None)  # It is the scenario's, not this rule set's.
    if bidder.fleet.settings.bidirectional:
        rules.pop("symmetry", None)  # Their offers are equal both ways as it is.
    own = eur({})
    best, rule = max(((eur(change), rule) for rule, change in rules.items()), default=(own, ""))
    if best == 0:

        def lifting(names: list[str]) -> float:
            return eur({key: value for name in names for key, value in rules[name].items()})

        needed = list(rules)
        for spared in reversed(rules):
            if lifting(others := [name for name in needed if name != spared]) > 0:
                needed = others
        best, rule = lifting(needed), " + ".join(needed)
    notable = best > own * (1 + _NOTABLE)
    return Standing(
        rules=name,
        eur_per_vehicle_year=round(own, 2),
        held_back_by=rule if notable else None,
        eur_if_lifted=round(best if notable else own, 2),
    )


def compare_rules(bidder: Bidder, prices: Prices | None, progress: Progress = no_progress) -> list[Standing]:
    """All at the scenario's prices, and at its period length where a rule set states none."""
    own = bidder.scenario.market
    shared = own.model_dump(include={"price", "product_hours"})
    markets = {"this scenario": own}
    markets |= {name: MarketSettings.model_validate(shared | rules) for name, rules in RULE_PRESETS.items()}
    standings = []
    for index, (name, market) in enumerate(markets.items()):
        standings.append(_standing(bidder, name, market, prices))
        part_of(progress, index, len(markets))(1)
    return standings
