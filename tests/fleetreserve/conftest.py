import pytest
from fastapi._compat import v2


@pytest.fixture(scope="session", autouse=True)
def shared_validators():
    """FastAPI compiles 700 validators for each service, the same ones every time. They hold no state."""
    compile_validator, compiled = v2.ModelField.__post_init__, {}

    def compile_once(field):
        key = field.field_info.annotation, repr((v2.asdict(field.field_info), field.config))
        if key not in compiled:
            compile_validator(field)
            compiled[key] = field._type_adapter
        field._type_adapter = compiled[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(v2.ModelField, "__post_init__", compile_once)
        yield
