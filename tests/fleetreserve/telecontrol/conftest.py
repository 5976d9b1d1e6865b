from contextlib import nullcontext

import pytest

from drivers.config.base import HostPort
from drivers.telecontrol import listener
from fleetreserve.telecontrol import telecontrol
from fleetreserve.web import app, server
from tests.fleetreserve.operator.conftest import prompt_record  # noqa: F401


@pytest.fixture(autouse=True)
def prompt_link(monkeypatch):
    """These two pauses are on the real clock."""
    monkeypatch.setattr(telecontrol, "_WATCH_EVERY_S", 0.02)
    monkeypatch.setattr(listener, "_READS_PER_S", 100_000)


@pytest.fixture
def no_http(monkeypatch):
    """Building the HTTP application is most of the cost of starting a service."""
    monkeypatch.setattr(app, "build_app", lambda *_, **__: None)
    monkeypatch.setattr(server, "serve", lambda *_, **__: nullcontext(HostPort("127.0.0.1", 0)))
