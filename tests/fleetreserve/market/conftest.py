import pytest

from fleetreserve.record import writer
from tests.fleetreserve.market.rig import Office


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


@pytest.fixture(autouse=True)
def prompt_record(monkeypatch):
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.01)
