"""Reads the files that a scenario names."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.errors import InputError
from drivers.config.table import option
from drivers.config.trace import TraceOptions
from drivers.files.prices.reading import read_prices
from drivers.files.prices.series import Prices
from drivers.files.traces.trace import Samples, read_signal, read_trace
from fleetreserve.commands.common.service_fleet import (
    ServiceFleet,
    installed_as,
    recorded_history,
    specs_of_record,
)
from fleetreserve.record.reading import is_record, open_record
from markets.bidding.bidder import Bidder
from markets.scenario import Scenario
from simulators.fleets.history import History
from simulators.fleets.history_file import read_history
from simulators.fleets.installed import Installed
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FleetSettings
from simulators.montecarlo.activation import activation_days, synthetic_days

_ENOUGH_DAYS = 28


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


def load_fleet(scenario: Scenario) -> FleetModel:
    settings, zone = scenario.fleet, scenario.sold_product().timezone
    installed, history, notes = None, None, list[str]()
    if scenario.config:
        installed, history, notes = ServiceFleet(scenario.config).read(
            settings, settings.history_timezone or zone
        )
    if settings.history and not is_record(settings.history):
        with _naming(timezone="fleet.history_timezone"):
            history = read_history(
                settings.history, scenario.reading(timezone=settings.history_timezone), zone
            )
    elif settings.history and not installed:
        installed, history = _of_a_record(settings, settings.history, settings.history_timezone or zone)
        if settings.bidirectional:
            notes.append(
                "Every charger is taken as bidirectional. Give --config, or fleet.bidirectional = false."
            )
    if settings.history_from or settings.history_until:
        if history is None:
            raise InputError("fleet.history_from and history_until need a history")
        history = history.between(settings.history_from, settings.history_until)
    if installed:
        if "vehicles" in settings.model_fields_set:
            installed = installed.first(settings.vehicles)
        if settings.own_home_kw:
            installed = installed.rated(settings.home_kw)
        own = {"vehicles": len(installed.specs), "efficiency": float(installed.column("efficiency").min())}
        settings = settings.model_copy(update=own)
    model = FleetModel(
        settings=settings,
        timezone=zone,
        history=history,
        chargers=scenario.chargers,
        installed=installed,
    )
    return replace(model, notes=(*notes, *_notes_on(model)))


def _of_a_record(settings: FleetSettings, path: Path, zone: str) -> tuple[Installed, History]:
    with open_record(path) as record:
        sessions = list(record.sessions())
    specs = specs_of_record(sessions, settings)
    if (history := recorded_history(sessions, specs, zone, path)) is None:
        raise InputError(f"{path}: has no session with a plug-in, a later plug-out and an energy")
    return installed_as(specs, sessions), history


def _notes_on(model: FleetModel) -> Iterator[str]:
    if model.installed is None:
        return
    settings, history = model.settings, model.history
    count, rated_kw = settings.vehicles, model.installed.column("max_charge_kw").sum()
    blind = np.count_nonzero(~model.reports_soc)
    yield f"The fleet is {count:,} connectors of {rated_kw:,.0f} kW in all; {blind:,} report no SOC."
    if history is None:
        yield f"No session is on record, so the cars come and go as in the {settings.preset} preset."
    elif (days := len(np.unique(history.day))) < _ENOUGH_DAYS:
        yield f"The history has only {days} days, so it may not show how few cars there can be."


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


def load_bidder(scenario: Scenario, trace: Samples | None = None, fleet: FleetModel | None = None) -> Bidder:
    """Pass `trace` and `fleet` if they have been read already."""
    product, fleet, trace = (
        scenario.sold_product(),
        fleet or load_fleet(scenario),
        trace or load_trace(scenario),
    )
    if trace is None:
        activation = synthetic_days(product, scenario.seed)
    else:
        activation = activation_days(trace.hold(), trace.start_utc_s, product, Path(trace.source).name)
    scenario = scenario.model_copy(update={"fleet": fleet.settings})
    return Bidder(scenario=scenario, fleet=fleet, activation=activation)


def reading_notes(trace: Samples | None, *others: History | Prices | None) -> Iterable[str]:
    """What the readers assumed or left out, each with its file's name."""
    for read in (trace, *others):
        if read is not None:
            names = {"timezone": "--trace-timezone" if read is trace else "a zone in the column's name"}
            yield from (f"{Path(read.source).name}: {_renamed(note, names)}" for note in read.notes)
