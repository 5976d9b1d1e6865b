"""Runs a long computation in a process of its own.

A busy thread would not do: each NumPy call of a tick gives up the GIL, and would wait 5 ms to get it back.
"""

import asyncio
import contextlib
import os
import pickle
import sys
from collections.abc import Callable
from typing import TypeVar, cast

from controller.errors import InputError
from fleetreserve.runtime.garbage import collect_rarely

Result = TypeVar("Result")

TIMEOUT_S = 100.0


class WorkerFailed(Exception):
    pass


async def in_worker(job: Callable[[], Result]) -> Result:
    """`job` must be picklable, such as a partial of a module's function. Its InputError is raised here."""
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", __name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is for the service, which then ends this process.
        )
    except OSError as error:
        raise WorkerFailed(f"cannot start a worker process: {error.strerror}") from None
    try:
        # Not `wait_for`, which swallows a cancellation that comes together with the answer.
        async with asyncio.timeout(TIMEOUT_S):
            output, _ = await process.communicate(pickle.dumps(job))
    except TimeoutError:
        raise WorkerFailed(f"the work took longer than the limit of {TIMEOUT_S:g} s") from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    if process.returncode:
        raise WorkerFailed(f"the worker process ended with code {process.returncode}; see the service's log")
    refusal, result = pickle.loads(output)
    if refusal is not None:
        raise InputError(refusal)
    return cast(Result, result)


def _main() -> None:
    collect_rarely()
    if sys.platform != "win32":
        os.nice(5)
    answer: tuple[str | None, object]
    try:
        with contextlib.redirect_stdout(sys.stderr):
            answer = None, pickle.load(sys.stdin.buffer)()
    except InputError as error:
        answer = str(error), None
    sys.stdout.buffer.write(pickle.dumps(answer))


if __name__ == "__main__":
    _main()
