import asyncio
from functools import partial

import pytest

from fleetreserve.runtime.worker import in_worker


async def test_a_cancellation_that_comes_with_the_answer_is_not_lost(monkeypatch):
    communicate = asyncio.subprocess.Process.communicate

    async def answer_and_cancel(process, data):
        output = await communicate(process, data)
        asyncio.get_running_loop().call_soon(waiting.cancel)
        await asyncio.sleep(0)
        return output

    monkeypatch.setattr(asyncio.subprocess.Process, "communicate", answer_and_cancel)
    waiting = asyncio.create_task(in_worker(partial(abs, -1)))
    with pytest.raises(asyncio.CancelledError):
        await waiting
