"""`check`: everything that `run` would refuse, found without opening a connection."""

from pathlib import Path

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json, print_warnings


def _refuse_a_scenario(path: Path) -> None:
    """Both kinds of file have `[market]`, `[product]` and `[bid]`, so faults found there would mislead."""
    from drivers.config.base import read_toml
    from fleetreserve.commands.common.scenario_options import ScenarioFile
    from fleetreserve.config import Config

    keys = read_toml(path).keys()
    if keys <= ScenarioFile.model_fields.keys() and not keys <= Config.model_fields.keys():
        raise InputError(
            f"{path}: is a scenario, and `check` is for a service's configuration; it is checked by the"
            " command that takes it: `fleetreserve bid`, `simulate`, `schedule`, `balance`, `share` or `npv`"
        )


def register(app: typer.Typer) -> None:
    @app.command()
    def check(config: ConfigFile, as_json: JsonFlag = False) -> None:
        """Validate a configuration and the files it names."""
        from controller.clock import SystemClock
        from controller.fleet.interfaces import MemoryStore
        from controller.fleet.table import Fleet
        from fleetreserve.commands.advice import warnings
        from fleetreserve.service.devices import Devices, load_checked

        try:
            settings = load_checked(config)
        except InputError:
            _refuse_a_scenario(config)
            raise
        product, fleet = settings.product.product(), Fleet(SystemClock())
        Devices(settings, fleet, MemoryStore())
        found: list[str] = []
        book = settings.bid.book(product, found.append)
        found += warnings(settings, book, fleet.clock.utc())
        counts = {
            "chargers": len(settings.charger),
            "meters": len(settings.meter),
            "sites": len(settings.site),
        }
        if as_json:
            print_json({"valid": True, "product": product.name, **counts, "warnings": found})
            return
        print_warnings(found)
        print(f"{config} is valid: {product.name}, " + ", ".join(f"{what} {n}" for what, n in counts.items()))
