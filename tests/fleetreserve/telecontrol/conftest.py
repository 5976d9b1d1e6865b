from tests.fleetreserve.operator.conftest import prompt_record  # noqa: F401
