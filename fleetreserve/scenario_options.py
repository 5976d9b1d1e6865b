"""The scenario argument, and the flags that override it, for every command that simulates a fleet."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from controller.errors import InputError
from drivers.settings import Settings, parse_settings, read_toml
from markets.scenario import RULE_PRESETS
from simulators.fleets.settings import FLEET_PRESETS

# Flag -> the key that it overrides, its type, its placeholder and its help.
_FLAGS: dict[str, tuple[str, type, str, str]] = {
    "preset": ("fleet.preset", str, "NAME", f"The fleet: {', '.join(FLEET_PRESETS)}. Default: commuter."),
    "history": ("fleet.history", Path, "FILE", "Resample these charging sessions, or a service's record."),
    "vehicles": ("fleet.vehicles", int, "N", "Size of the fleet. Default: 100."),
    "home_kw": ("fleet.home_kw", float, "KW", "Charger at home, at the depot or in the history."),
    "work_kw": ("fleet.work_kw", float, "KW", "Charger at work; 0 means none."),
    "product": ("product.name", str, "NAME", "The reserve product. Default: fcr-ce."),
    "rules": ("market.rules", str, "NAME", f"Market rules: {', '.join(RULE_PRESETS)}."),
    "product_hours": ("market.product_hours", float, "H", "Length of a market period; 168 is a week."),
    "min_kw": ("market.min_kw", float, "KW", "The smallest bid. Default: 0."),
    "step_kw": ("market.step_kw", float, "KW", "The bid step; 0, the default, means none."),
    "price": ("market.price", float, "EUR", "Reserve price in EUR/MW/h. Default: 12."),
    "price_file": ("market.price_file", Path, "FILE", "Reserve prices over time, in place of --price."),
    "price_column": ("market.price_column", str, "NAME", "The column or country in the price file."),
    "method": ("bid.method", str, "minimum|risk", "How to size the bids. Default: minimum."),
    "margin": ("bid.margin", float, "SHARE", "Share held back. Default: 0.2 for minimum, 0 for risk."),
    "risk": ("bid.risk", float, "CHANCE", "For risk: chance of a shortfall in a period. Default: 0.002."),
    "runs": ("bid.runs", int, "N", "Fleets to simulate. Default: 100 for minimum, 500 for risk."),
    "trace": ("trace", Path, "FILE", "A frequency file. Default: synthetic frequency."),
    "trace_timezone": ("trace_timezone", str, "TZ", "Zone of the trace's times, if the file does not say."),
    "seed": ("seed", int, "N", "The same seed gives the same result. Default: 0."),
}
_ScenarioFile = Annotated[
    Path | None, typer.Argument(metavar="[SCENARIO]", help="A scenario file (TOML). Flags override it.")
]
Model = TypeVar("Model", bound=Settings)


def load_scenario(model: type[Model], path: Path | None, flags: Mapping[str, object]) -> Model:
    """The file's scenario, or the default one, with `flags` (named as in `_FLAGS`) laid over it."""
    data = read_toml(path) if path else {}
    if flags.get("price") is not None and flags.get("price_file") is not None:
        raise InputError("give --price or --price-file, not both")
    given = {name: value for name, value in flags.items() if value is not None}
    for name, value in given.items():
        table_name, _, key = _FLAGS[name][0].rpartition(".")
        table = data.setdefault(table_name, {}) if table_name else data
        if isinstance(table, dict):  # Anything else is the file's error, reported below.
            table[key] = value.absolute() if isinstance(value, Path) else value
            table.pop({"price": "price_file", "preset": "history"}.get(name, ""), None)
    try:
        return parse_settings(model, data, source=path or "command line")
    except InputError as error:
        message = str(error)
        for name in given:
            message = message.replace(f" {_FLAGS[name][0]}", f" --{name.replace('_', '-')}")
        raise InputError(message) from None


def scenario_command(command: Callable[..., None]) -> Callable[..., None]:
    """Adds SCENARIO and the flags. The first parameter, typed `Scenario` or a subclass, gets the result."""
    first, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def with_flags(scenario_file: Path | None = None, **options: Any) -> None:
        flags = {name: options.pop(name) for name in _FLAGS}
        command(load_scenario(first.annotation, scenario_file, flags), **options)

    annotations: dict[str, Any] = {"scenario_file": _ScenarioFile}
    for name, (_, kind, metavar, text) in _FLAGS.items():
        option = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text, show_default=False)
        annotations[name] = Annotated[kind | None, option]
    added = [
        inspect.Parameter(name, first.kind, default=None, annotation=annotation)
        for name, annotation in annotations.items()
    ]
    with_flags.__signature__ = inspect.Signature([*added, *own])  # type: ignore[attr-defined]
    with_flags.__annotations__ = annotations | {parameter.name: parameter.annotation for parameter in own}
    return with_flags
