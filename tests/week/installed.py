"""The wheel, installed apart from the checkout, and its commands on a calendar that a test can turn."""

import os
import site
import subprocess
import sys
import time
import venv
from pathlib import Path

from tests.deploy.rig import background
from tests.support import ROOT

_SHIFTED_CLOCK = """
import os, time
real, shift_s = time.time, float(os.getenv("CLOCK_SHIFT_S", 0))
time.time = lambda: real() + shift_s
"""


class Installed:
    def __init__(self, home: Path):
        self.bin = home / "env" / "bin"
        self.env = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        venv.create(home / "env", symlinks=True)
        build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", home]
        subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
        pip = [sys.executable, "-m", "pip", "--python", self.bin / "python", "install", "--no-index"]
        subprocess.run(
            [*pip, "--no-deps", "--no-compile", *home.glob("*.whl")], check=True, capture_output=True
        )
        [self.packages] = home.glob("env/lib/*/site-packages")
        (self.packages / "shifted_clock.py").write_text(_SHIFTED_CLOCK)
        # A folder named here lends its libraries but not its own .pth files, so the checkout stays out.
        (self.packages / "tests.pth").write_text("\n".join([*site.getsitepackages(), "import shifted_clock"]))

    def set_clock(self, utc_s: float):
        """For the commands that start from now on."""
        self.env["CLOCK_SHIFT_S"] = str(utc_s - time.time())

    def now(self) -> float:
        return time.time() + float(self.env["CLOCK_SHIFT_S"])

    def run(self, folder: Path, program: str, *args: str) -> str:
        command = [self.bin / program, *args]
        done = subprocess.run(command, cwd=folder, env=self.env, capture_output=True, text=True, timeout=100)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def running(self, folder: Path, command: str, *args: str):
        line = [self.bin / "fleetreserve", command, *args]
        return background(line, folder / f"{command}.log", cwd=folder, env=self.env)
