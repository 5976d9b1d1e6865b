import pytest

from fleetreserve.commands.common.service_table import TOKEN_VARIABLE
from tests.fleetreserve.operator.conftest import prompt_record, rig  # noqa: F401


@pytest.fixture(autouse=True)
def no_token_of_the_tester(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
