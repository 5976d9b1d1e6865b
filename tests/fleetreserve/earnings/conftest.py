import asyncio
import json

import pytest

from fleetreserve.cli import build_app
from fleetreserve.earnings import bookkeeper
from fleetreserve.record import writer
from fleetreserve.web import earnings as routes


@pytest.fixture(autouse=True)
def quick(request, monkeypatch):
    """Rounds run when a test asks for figures, and on a thread unless it takes `real_worker`."""
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.02)
    monkeypatch.setattr(bookkeeper, "_REST_IF_ASKED", 0)
    monkeypatch.setattr(bookkeeper, "_CATCH_UP_AFTER_S", 1000)
    monkeypatch.setattr(bookkeeper, "_FIRST_ROUND_S", 1000)
    if "real_worker" not in request.fixturenames:
        for module in (bookkeeper, routes):
            monkeypatch.setattr(module, "in_worker", asyncio.to_thread)


@pytest.fixture
def real_worker():
    pass


@pytest.fixture
def earnings(capsys):
    """The command's JSON."""

    def run(*args):
        capsys.readouterr()
        build_app("earnings")(["earnings", *map(str, args), "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    return run
