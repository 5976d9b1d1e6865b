"""docs/devices.md against the profiles. `python -m tests.drivers.modbus.test_docs` rewrites its table."""

import json
import re

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from drivers.modbus.catalogue import abilities, load_profile, profile_files
from fleetreserve.cli import build_app
from tests.drivers.modbus.bench import bench, charger
from tests.support import ROOT

PAGE = ROOT / "docs" / "devices.md"


def table(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def device_table():
    profiles = sorted(
        ((name, load_profile(name)) for name in profile_files()), key=lambda item: not item[1].charger
    )
    rows = [[f"`{name}`", f"{p.vendor} {p.model}", abilities(p), p.status] for name, p in profiles]
    return table(["Profile", "Device", "Does", "Status"], rows)


def generated(text):
    head, rest = text.split("<!-- devices -->\n")
    return f"{head}<!-- devices -->\n{device_table()}{rest[rest.index('<!-- end -->') :]}"


def test_the_table_has_not_drifted():
    assert PAGE.read_text() == generated(PAGE.read_text()), "run python -m tests.drivers.modbus.test_docs"


@pytest.mark.parametrize("example", [2, 3])
async def test_the_example_profiles_drive_a_charger(example, tmp_path):
    (tmp_path / "mine.toml").write_text(
        re.findall(r"```toml\n(.*?)```", PAGE.read_text(), re.DOTALL)[example]
    )
    async with bench(charger("mine", max_discharge_kw=7), profile_dir=tmp_path) as b:
        b.command(-3)
        await b.delivers(-3)


def test_the_command_lists_shipped_and_own_profiles(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "keba-p30"\nmodel = "[red]P40\\u001b"')

    def run(*args):
        args = ["profiles", "--profile-dir", str(tmp_path), *args]
        return CliRunner().invoke(build_app("profiles"), args, catch_exceptions=False).stdout

    rows = json.loads(run("--json"))["profiles"]
    assert {row["name"] for row in rows if row["driver"] == "modbus"} == {*profile_files(), "mine"}
    assert any(row["driver"] == "ocpp" for row in rows)
    assert re.search(r"mine +modbus +KEBA \[red\]P40\\x1b +charge, watchdog \(fallback\) +unconfirmed", run())
    assert f"file:        {tmp_path / 'mine.toml'}\n" in run("mine")
    with pytest.raises(InputError, match="unknown profile 'nonesuch'"):
        run("nonesuch")


if __name__ == "__main__":
    PAGE.write_text(generated(PAGE.read_text()))
