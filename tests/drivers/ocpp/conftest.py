import logging

import pytest

from tests.drivers.ocpp.proxy_rig import ProxyRig
from tests.drivers.ocpp.rig import Rig


@pytest.fixture
async def rig(caplog):
    rig = Rig()
    yield rig
    await rig.close()
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


@pytest.fixture
async def proxied(tmp_path, caplog):
    rig = ProxyRig(tmp_path)
    yield rig
    await rig.close()
    assert not [record for record in caplog.get_records("call") if record.exc_info]
