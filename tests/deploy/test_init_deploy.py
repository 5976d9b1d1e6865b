import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

from controller.errors import InputError
from fleetreserve.bundle import deployment
from fleetreserve.bundle.files import bundled
from fleetreserve.bundle.wheel import PACKAGES, WHEEL_NAME
from fleetreserve.cli import build_app
from tests.deploy.rig import DEPLOY
from tests.support import ROOT


def init(*args):
    build_app("init")(["init", *map(str, args)], standalone_mode=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def code_and_data(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist() if ".dist-info/" not in name}


@pytest.fixture
def small_wheel(monkeypatch):
    monkeypatch.setattr(deployment, "wheel", lambda: b"wheel")


def test_a_built_wheel_is_enough_and_packs_itself_again(tmp_path):
    """From a checkout that has been run in, to what the image would install."""
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    for name in (*PACKAGES, "config", "deploy", "docs"):
        shutil.copytree(
            ROOT / name, checkout / name, ignore=shutil.ignore_patterns("__pycache__", "data", "data-*")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE", "constraints.txt"):
        shutil.copy(ROOT / name, checkout)
    for name in ("deploy/secrets/token", "config/data/record.sqlite", "config/.fleetreserve-1.contact"):
        (checkout / name).parent.mkdir(exist_ok=True)
        (checkout / name).write_text("private")
    (built,) = WheelBuilder(str(checkout)).build(directory=str(tmp_path), versions=["standard"])
    shutil.rmtree(checkout)
    assert b"private" not in code_and_data(built).values()

    def install(wheel, target):
        command = [sys.executable, "-m", "uv", "pip", "install", "--offline", "--no-cache", "--no-deps"]
        subprocess.run([*command, "--quiet", "--target", target, wheel], check=True)

    install(built, tmp_path / "lib")
    done = subprocess.run(
        [sys.executable, "-m", "fleetreserve", "init", "--deploy", site, "--example", "depot", "--json"],
        cwd=tmp_path / "lib",
        stdout=subprocess.PIPE,
        check=True,
    )
    assert json.loads(done.stdout)["config"] == "depot.toml"
    assert code_and_data(site / WHEEL_NAME) == code_and_data(built)
    install(site / WHEEL_NAME, tmp_path / "image")
    assert (tmp_path / "image/bin/fleetreserve").exists()
    shipped = tmp_path / "image/fleetreserve/bundle/data"
    assert {path.relative_to(shipped).as_posix() for path in contents(shipped)} == bundled().keys()


def test_the_folder_has_all_that_its_files_name(tmp_path, small_wheel):
    site, before = tmp_path / "a b/site", os.umask(0o077)
    try:
        init("--deploy", site)
    finally:
        os.umask(before)
    compose = yaml.safe_load((site / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.split(":")[0] for volume in service["volumes"] if volume.startswith(".")):
            assert {p.name for p in (site / source).iterdir()} >= {
                p.name for p in (DEPLOY / source).iterdir() if p.name != "alerts_test.yml"
            }
            assert all(path.stat().st_mode & 0o004 for path in (site / source, *(site / source).rglob("*")))
    assert all((site / secret["file"]).read_text() for secret in compose["secrets"].values())
    assert (site / "secrets").stat().st_mode & 0o777 == 0o700
    runbooks = re.findall(r"runbook: ([^#]+)#", (site / "prometheus/alerts.yml").read_text())
    assert runbooks and all((site / name).is_file() for name in runbooks)
    assert compose["services"]["service"]["build"] == {"context": ".", "dockerfile": "Dockerfile"}
    (package,) = re.findall(r"^ARG PACKAGE=\./(.+)", (site / "Dockerfile").read_text(), re.M)
    let_through = re.findall(r"^!(.+)", (site / ".dockerignore").read_text(), re.M)
    assert let_through == [package, "constraints.txt"] and all((site / name).exists() for name in let_through)
    assert [path for path, text in contents(site).items() if b"deploy/" in text] == []


def test_it_overwrites_only_when_asked_and_never_the_fleet_or_a_secret(tmp_path, small_wheel):
    init("--deploy", tmp_path)
    (tmp_path / "service/fleet.toml").write_text("my fleet")
    first = contents(tmp_path)
    init("--deploy", tmp_path)
    assert contents(tmp_path) == first
    (tmp_path / "compose.yaml").write_text("mine")
    (tmp_path / "Dockerfile").unlink()
    edited = contents(tmp_path)
    with pytest.raises(InputError, match=r"other versions of compose\.yaml, so nothing was written"):
        init("--deploy", tmp_path)
    assert contents(tmp_path) == edited
    init("--deploy", tmp_path, "--force")
    assert contents(tmp_path) == first


def test_what_is_in_the_way_is_named_before_anything_is_written(tmp_path, small_wheel):
    (tmp_path / "systemd").write_text("a file")
    for args, cause in [
        (("--deploy", tmp_path, "--force"), "systemd: is not a folder"),
        (("--deploy", tmp_path / "systemd"), "systemd: is not a folder"),
        (("--deploy", tmp_path / "new", tmp_path / "systemd"), "never overwrites"),
        (("--deploy", tmp_path / "new", "--data-dir", "x"), "--data-dir"),
        ((tmp_path / "systemd", "--force"), "--force: goes with --deploy"),
    ]:
        with pytest.raises(InputError, match=cause):
            init(*args)
    assert [path.name for path in tmp_path.iterdir()] == ["systemd"]
