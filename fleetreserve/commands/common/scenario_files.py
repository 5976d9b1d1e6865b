"""Reads the files that a scenario names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from controller.errors import InputError
from drivers.config.table import option
from drivers.config.trace import TraceOptions
from drivers.files.prices.reading import read_prices
from drivers.files.prices.series import Prices
from drivers.files.traces.trace import Samples, read_signal, read_trace
from fleetreserve.record.reading import is_record, open_record
from markets.bidding.bidder import Bidder
from markets.scenario import Scenario
from simulators.fleets.history import History, history_of
from simulators.fleets.history_file import read_history
from simulators.fleets.model import FleetModel
from simulators.montecarlo.activation import activation_days, synthetic_days


def _renamed(text: str, names: dict[str, str]) -> str:
    for key, name in names.items():
        text = text.replace(option(key), name).replace(f"--{key}", name)
    return text


@contextmanager
def _naming(**names: str) -> Iterator[None]:
    """The readers' messages name their own options; a scenario has several files and a key for each."""
    try:
        yield
    except InputError as error:
        raise InputError(_renamed(str(error), names)) from None


def _recorded_history(path: Path, zone: str) -> History:
    with open_record(path) as record:
        sessions = list(record.sessions())
    times_and_energy = [
        (session.plug_in_utc_s, session.plug_out_utc_s, session.energy_kwh) for session in sessions
    ]
    plug_in_s, plug_out_s, energy_kwh = np.array(times_and_energy, dtype=np.float64).reshape(-1, 3).T
    names = [f"{session.charger}/{session.connector}" for session in sessions]
    return history_of(plug_in_s, plug_out_s, energy_kwh, names, zone=zone, source=path)


def load_fleet(scenario: Scenario) -> FleetModel:
    settings, zone = scenario.fleet, scenario.sold_product().timezone
    history = None
    if settings.history and is_record(settings.history):
        history = _recorded_history(settings.history, settings.history_timezone or zone)
    elif settings.history:
        with _naming(timezone="fleet.history_timezone"):
            history = read_history(
                settings.history, scenario.reading(timezone=settings.history_timezone), zone
            )
    return FleetModel(settings=settings, timezone=zone, history=history)


def load_trace(scenario: Scenario) -> Samples | None:
    """The frequency, or the signal for a product that follows one. None stands for synthetic frequency."""
    if scenario.trace is None:
        return None
    product, options = scenario.sold_product(), scenario.reading(timezone=scenario.trace_timezone)
    with _naming(timezone="--trace-timezone"):
        if product.follows_signal:
            return read_signal(scenario.trace, options)
        return read_trace(scenario.trace, TraceOptions(**options.model_dump(), nominal_hz=product.nominal_hz))


def load_prices(scenario: Scenario) -> Prices | None:
    market = scenario.market
    if market.price_file is None:
        return None
    with _naming(column="--country"):
        prices = read_prices(market.price_file, scenario.reading(), country=scenario.country)
    if prices.unit == "EUR/MWh":
        raise InputError(
            f"{market.price_file}: holds energy prices in EUR/MWh, not reserve prices in EUR/MW/h"
        )
    return prices


def load_bidder(scenario: Scenario, trace: Samples | None = None) -> Bidder:
    """Pass `trace` if `load_trace` has read it already."""
    product, fleet, trace = scenario.sold_product(), load_fleet(scenario), trace or load_trace(scenario)
    if trace is None:
        activation = synthetic_days(product, scenario.seed)
    else:
        activation = activation_days(trace.hold(), trace.start_utc_s, product, Path(trace.source).name)
    return Bidder(scenario=scenario, fleet=fleet, activation=activation)


def reading_notes(trace: Samples | None, *others: History | Prices | None) -> Iterable[str]:
    """What the readers assumed or left out, each with its file's name."""
    for read in (trace, *others):
        if read is not None:
            names = {"timezone": "--trace-timezone" if read is trace else "a zone in the column's name"}
            yield from (f"{Path(read.source).name}: {_renamed(note, names)}" for note in read.notes)
