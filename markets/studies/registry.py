"""The studies that `reproduce` knows. Each is a module here with `run(inputs: Inputs) -> list[Figure]`."""

import importlib

from markets.studies.study import Figure, Inputs

# Name -> source. The module has the same name, with underscores.
STUDIES = {
    "market-rules": "Codani, Perez and Petit, Energy 113 (2016): revenue of a 22 kWh fleet",
    "charge-only": "Codani, Cassin, Petit and Perez: reserve market design for charge-only fleets",
    "fcr-bids": "FCR business-model thesis, chapter 3: bids, revenue and validation",
    "day-ahead": "Comillas thesis on aggregated vehicles: day-ahead, reserve and balancing markets",
    "npv": "FCR business-model thesis, chapter 3: net present value",
    "value-sharing": "FCR business-model thesis, chapter 4: car maker and aggregator",
    "balancing": "Thesis on an EV fleet in the French balancing market",
}


def run_study(name: str, inputs: Inputs) -> list[Figure]:
    figures: list[Figure] = importlib.import_module(f"markets.studies.{name.replace('-', '_')}").run(inputs)
    return figures
