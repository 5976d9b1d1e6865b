from tests.fleetreserve.operator.conftest import prompt_record, rig  # noqa: F401
