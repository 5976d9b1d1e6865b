"""The FCR business-model thesis, chapter 4: the game on the linear revenue curve (tables 4.4 to 4.9)."""

from markets.economics.settings import SharingScenario, SharingSettings
from markets.economics.sharing import GAMES, linear_revenue, play
from markets.studies.study import Figure, Inputs

# Party and the maker's bargaining power -> demand -> kEUR in cases 1, 2 and 3.
_PUBLISHED = {
    ("maker", 1): {0.5: (900, 1688, 4388), 1: (3274, 3274, 5858), 2: (1637, 1637, 3914)},
    ("aggregator", 0): {0.5: (1604, 2539, 4022), 1: (6397, 6397, 8981), 2: (12229, 12229, 14506)},
}
_MISPRINTED = ("maker", 0.5, 3)
_MISPRINT = "Misprinted: one firm would earn 4,923 kEUR, and the aggregator keeps at least 1,604 of that."
_TOLERANCE = 0.001


def run(inputs: Inputs) -> list[Figure]:
    revenue_eur = linear_revenue(SharingScenario())
    figures = []
    for (party, power), by_demand in _PUBLISHED.items():
        for demand, published in by_demand.items():
            outcomes = play(SharingSettings(demand=demand, maker_power=power), revenue_eur)
            for number, (case, keur) in enumerate(zip(GAMES, published, strict=True), 1):
                misprinted = (party, demand, number) == _MISPRINTED
                figures.append(
                    Figure(
                        figure=f"{party.capitalize()} with all the power, demand {demand:g}, case {number}",
                        published=keur,
                        ours=getattr(outcomes[case], f"{party}_eur") / 1000,
                        unit="kEUR",
                        tolerance=None if misprinted else _TOLERANCE,
                        note=_MISPRINT if misprinted else "",
                    )
                )
    return figures
