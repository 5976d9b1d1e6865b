"""Child processes that answer a line with a line."""

import resource
import subprocess
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parent.parent


def allow_sockets(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count + 100), hard))


def start(stack: ExitStack, *command: object) -> "subprocess.Popen[str]":
    pipe = subprocess.PIPE
    process = subprocess.Popen(list(map(str, command)), stdin=pipe, stdout=pipe, text=True, cwd=ROOT)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def ask(process: "subprocess.Popen[str]", line: str = "") -> str:
    assert process.stdin and process.stdout
    process.stdin.write(line)
    process.stdin.flush()
    if not (answer := process.stdout.readline().strip()):
        raise RuntimeError(f"{process.args!r} ended early")
    return answer
