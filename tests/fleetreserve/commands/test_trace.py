import json

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from tests.drivers.files.samples import save

TEXT = "Zeit;Frequenz\n03.04.2025 09:00:00;50,02\n03.04.2025 09:00:02;\n03.04.2025 09:00:04;49,9\n"


def trace(*args):
    return CliRunner().invoke(build_app("trace"), ["trace", *map(str, args)], catch_exceptions=False).stdout


def test_summary_and_files(tmp_path):
    summary = json.loads(
        trace(save(tmp_path, TEXT), "--timezone", "Europe/Berlin", "--json", "--out", tmp_path)
    )
    expected = {"samples": 2, "start": "2025-04-03T07:00:00Z", "end": "2025-04-03T07:00:04Z", "period_s": 2}
    assert summary.items() >= (expected | {"mean_hz": 49.96, "min_hz": 49.9, "max_hz": 50.02}).items()
    assert (tmp_path / "trace.csv").read_text().splitlines()[:3] == [
        "time,frequency_hz", "2025-04-03T07:00:00Z,50.02", "2025-04-03T07:00:02Z,",
    ]  # fmt: skip
    assert "missing,3," in (tmp_path / "findings.csv").read_text()
    assert "no value in 1 row" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="overwrite"):
        trace(tmp_path / "trace.csv", "--out", tmp_path)


def test_the_summary_says_that_utc_was_assumed(tmp_path):
    assert "taken as UTC" in trace(save(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("flag", "value"), [("--timezone", "Mars"), ("--nominal-hz", "nan"), ("--unit", "v")]
)
def test_bad_flags_are_named(tmp_path, flag, value):
    with pytest.raises(InputError, match=f"^{flag}: "):
        trace(save(tmp_path, TEXT), flag, value)
