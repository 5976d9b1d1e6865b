"""Peak memory of `export` for a day's record, beside an hour's."""

import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson

from benchmarks.result import Result
from controller.clock import iso
from fleetreserve.record.schema import FILE_NAME, Samples, open_for_writing, pack

_START_UTC_S = 1_750_032_000


def _fill(database: sqlite3.Connection, chargers: int, seconds: int) -> None:
    random = np.random.default_rng(1)
    roster = orjson.dumps([(f"cp{number}", 1) for number in range(chargers)]).decode()
    database.execute("INSERT INTO rosters VALUES (1, ?)", (roster,))
    for second in range(1, seconds + 1):
        kw, soc = random.uniform(-11, 11, chargers), random.random(chargers)
        samples = Samples(setpoint_kw=kw, power_kw=kw, soc=soc, state=np.zeros(chargers, np.uint8))
        row = (second, (_START_UTC_S + second) * 1000, round(kw.sum(), 3))
        database.execute("INSERT INTO ticks (id, utc_ms, frequency_hz, power_kw) VALUES (?, ?, 50, ?)", row)
        database.execute("INSERT INTO samples VALUES (?, 1, ?)", (second, pack(samples)))
    database.commit()


def _export(config: Path, seconds: int, *flags: str) -> tuple[int, float]:
    """Lines written and the process's own peak in MB, which `ru_maxrss` would mix with its parent's."""
    until = iso(_START_UTC_S + seconds + 1)
    command = [sys.executable, "-m", "fleetreserve", "export", str(config), "--to", until, *flags]
    lines, peak_kb = 0, 0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        assert child.stdout
        while block := os.read(child.stdout.fileno(), 2**20):
            lines += block.count(b"\n")
            if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text()):
                peak_kb = int(found[1])
    return lines - 1, peak_kb / 1000


def run(quick: bool = False) -> list[Result]:
    chargers, seconds = (20, 14_400) if quick else (100, 86_400)
    results = []
    with tempfile.TemporaryDirectory() as name:
        (config := Path(name, "fleet.toml")).write_text('service.data_dir = "."')
        with closing(open_for_writing(Path(name, FILE_NAME))) as database:
            _fill(database, chargers, seconds)
        for what, flags in (("delivery", ()), (f"{chargers} chargers", ("--chargers",))):
            (_, hour_mb), (rows, day_mb) = _export(config, 3600, *flags), _export(config, seconds, *flags)
            results.append(
                Result(
                    measure=f"Export of {seconds // 3600} h, {what}: {rows:,} rows",
                    value=f"{day_mb:.0f} MB, {day_mb / hour_mb:.2f} times that of one hour",
                    target="bounded: under 1.25 times",
                    met=day_mb < 1.25 * hour_mb,
                )
            )
    return results
