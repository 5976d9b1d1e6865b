import pytest

from fleetreserve.record import writer
from tests.fleetreserve.operator.rig import running, write_config


@pytest.fixture(autouse=True)
def prompt_record(monkeypatch):
    monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.01)


@pytest.fixture
async def rig(tmp_path):
    async with running(write_config(tmp_path)) as rig:
        await rig.run(3)
        yield rig
