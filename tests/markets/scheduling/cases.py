"""Small problems for the scheduling tests."""

import numpy as np

from markets.scheduling.charging import missing_kwh
from markets.scheduling.problem import Prices, Problem, Rules, Vehicles

MODES_AND_LIMITS = [
    *((mode, "headroom") for mode in ("g2v", "v2g", "g2v-down", "full")),
    *((mode, "shared-rating") for mode in ("g2v-down", "full")),
]


def problem(
    sell, *, plugged=None, fee=0.0, up=0.0, down=0.0, step_h=1.0, block=None, fleet=None, count=1, **rules
):
    """By default 4 kW chargers without losses, and batteries of 10 kWh that start and end at 5."""
    sell = np.array(sell, dtype=float)
    plugged = np.ones((count, len(sell))) if plugged is None else np.array(plugged, dtype=float)
    count, periods = plugged.shape
    values = {"charge_kw": 4, "discharge_kw": 4, "driving_kwh": 0, "floor_kwh": 0, "ceiling_kwh": 10}
    values |= {"start_kwh": 5, "final_kwh": 5, "efficiency": 1, **(fleet or {})}
    factors = {"charge_kw": plugged, "discharge_kw": plugged, "driving_kwh": np.ones_like(plugged)}
    factors["floor_kwh"] = np.ones((count, periods + 1))
    arrays = {name: np.array(value) * factors.get(name, np.ones(count)) for name, value in values.items()}
    return Problem(
        vehicles=Vehicles(names=tuple(f"ev{row}" for row in range(count)), **arrays),
        prices=Prices(
            edges_utc_s=np.arange(periods + 1) * 3600.0 * step_h,
            buy=sell + fee,
            sell=sell,
            up=up * np.ones(periods),
            down=down * np.ones(periods),
            block=np.arange(periods) if block is None else np.array(block),
        ),
        rules=Rules(**rules),
    )


def random_problem(seed, **rules):
    """Three different vehicles and a twin of the first, over six periods, some with negative prices."""
    rng, rows = np.random.default_rng(seed), [0, 1, 2, 0]
    while True:
        plugged = rng.random((3, 6)) < 0.75
        fleet = {
            "charge_kw": rng.uniform(2, 6, (3, 1)),
            "discharge_kw": rng.choice([0, 2, 5], (3, 1)),
            "driving_kwh": ~plugged * rng.uniform(0, 3, (3, 6)),
            "floor_kwh": rng.uniform(0, 2, (3, 7)),
            "start_kwh": rng.uniform(3, 10, 3),
            "efficiency": rng.uniform(0.6, 1, 3),
        }
        made = problem(
            rng.uniform(-1, 1, 6),
            plugged=plugged[rows],
            fee=rng.choice([0, 0.2]),
            up=rng.uniform(0, 0.6, 6),
            down=rng.uniform(0, 0.6, 6),
            step_h=rng.choice([0.25, 1]),
            fleet={name: value[rows] for name, value in fleet.items()},
            **{
                "ratio": 0.8,
                "min_kw": rng.choice([0, 2, 4]),
                "margin": rng.choice([0, 0.2]),
                "transfers": bool(rng.random() < 0.7),
                "wear_eur_per_kwh": rng.choice([0, 0.05]),
                **rules,
            },
        )
        if not missing_kwh(made.vehicles, made.prices.step_h).any():
            return made
