import json
import re
import tomllib

import pytest

from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.service.devices import load_checked
from tests.support import ROOT


def command(*args):
    build_app(args[0])([*map(str, args)], standalone_mode=False)


def test_it_passes_check_with_fresh_private_secrets(tmp_path, capsys):
    secrets = set()
    for config in (tmp_path / "a.toml", tmp_path / "new/b.toml"):
        command("init", config)
        capsys.readouterr()
        command("check", config, "--json")
        assert json.loads(capsys.readouterr().out)["warnings"] == []
        assert config.stat().st_mode & 0o777 == 0o600
        settings = load_checked(config)
        found = [settings.service.token, *(charger.password for charger in settings.charger)]
        secrets |= {secret.get_secret_value() for secret in found}
    assert len(secrets) == 8 and all(len(secret) == 32 for secret in secrets)


def test_the_commented_keys_are_real(tmp_path, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "secret")
    command("init", tmp_path)
    config = tmp_path / "fleet.toml"
    config.write_text(re.sub(r"^# (\w+ = |\[mqtt\])", r"\1", config.read_text(), flags=re.M))
    with pytest.raises(InputError, match=r"server\.pem"):  # Only the certificate itself is missing.
        load_checked(config)


def test_a_data_folder_stays_text(tmp_path):
    command("init", tmp_path, "--data-dir", name := 'dä\\ta "<secret>"')
    assert load_checked(tmp_path / "fleet.toml").service.data_dir == tmp_path / name


def test_it_never_overwrites(tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to(tmp_path / "elsewhere")
    for name in ("mine.toml", "link.toml"):
        with pytest.raises(InputError, match="never overwrites"):
            command("init", tmp_path / name)
    assert (tmp_path / "mine.toml").read_text() == "mine" and not (tmp_path / "elsewhere").exists()


def test_every_example_is_listed_and_differs_from_its_source_in_secrets_alone(tmp_path, capsys):
    command("init", "--list-examples", "--json")
    listed = json.loads(capsys.readouterr().out)["examples"]
    assert {example["name"] for example in listed} == {path.stem for path in ROOT.glob("config/*.toml")}
    for example in listed:
        assert re.fullmatch(r"(?!fleetreserve)\w.{20,140}\.", example["summary"]), example
        command("init", tmp_path, "--example", example["name"])
        written, source = (folder / f"{example['name']}.toml" for folder in (tmp_path, ROOT / "config"))
        secret = re.compile(r'^(?:password|token) = "(.*?)"', re.M)
        assert tomllib.loads(secret.sub("", written.read_text())) == tomllib.loads(
            secret.sub("", source.read_text())
        )
        assert not set(secret.findall(written.read_text())) & set(secret.findall(source.read_text()))
        assert "config/" not in written.read_text() and written.stat().st_mode & 0o777 == 0o600


def test_an_example_under_another_name(tmp_path):
    command("init", tmp_path / "mine.toml", "--example", "config/Minimal.toml")
    assert len(load_checked(tmp_path / "mine.toml").charger) == 1
    assert "fleetreserve run mine.toml" in (tmp_path / "mine.toml").read_text()
    with pytest.raises(InputError, match="never overwrites"):
        command("init", tmp_path / "mine.toml", "--example", "depot")
    with pytest.raises(InputError, match="did you mean depot"):
        command("init", tmp_path, "--example", "deport")
