import pytest

from tests.fleetreserve.market.rig import Office
from tests.fleetreserve.operator.conftest import prompt_record  # noqa: F401
from tests.fleetreserve.telecontrol.conftest import no_http  # noqa: F401


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)
