import pytest

from tests.fleetreserve.gateway.rig import Rig


@pytest.fixture
async def rig(tmp_path, monkeypatch):
    rig = Rig(tmp_path, monkeypatch)
    yield rig
    await rig.close()
