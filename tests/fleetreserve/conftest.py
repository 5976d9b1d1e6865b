import asyncio
import pickle

import pytest
from fastapi._compat import v2

from fleetreserve.earnings import bookkeeper
from fleetreserve.onboarding import live
from fleetreserve.service import reload
from fleetreserve.web import earnings, reads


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


@pytest.fixture
def worker_on_a_thread(monkeypatch):
    """For tests of other things, since a worker takes a second to start. Job and answer are still pickled."""

    async def on_a_thread(job):
        answer = await asyncio.to_thread(pickle.loads(pickle.dumps(job)))
        return pickle.loads(pickle.dumps(answer))

    for module in (bookkeeper, earnings, live, reads, reload):
        monkeypatch.setattr(module, "in_worker", on_a_thread)
