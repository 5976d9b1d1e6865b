"""`check`: everything that `run` would refuse, found without opening a connection."""

import sys

import typer

from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json
from fleetreserve.runtime.text import printable


def register(app: typer.Typer) -> None:
    @app.command()
    def check(config: ConfigFile, as_json: JsonFlag = False) -> None:
        """Validate a configuration and the files it names."""
        from controller.clock import SystemClock
        from controller.fleet.interfaces import MemoryStore
        from controller.fleet.table import Fleet
        from fleetreserve.commands.advice import warnings
        from fleetreserve.service.devices import Devices, load_checked

        settings = load_checked(config)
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
        for warning in found:
            print(f"warning: {printable(warning)}", file=sys.stderr)
        print(f"{config} is valid: {product.name}, " + ", ".join(f"{what} {n}" for what, n in counts.items()))
