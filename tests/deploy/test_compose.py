"""What can be checked of the containers without a container engine."""

import re
import shutil
import subprocess
import tomllib
from contextlib import ExitStack

import pytest
import yaml

from deploy.make_secrets import make_secrets
from tests.deploy.rig import DEPLOY, answers, background, http, prometheus
from tests.support import COMMAND, ROOT, free_port, program, wait_for

COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]


def test_the_image_gets_what_the_package_needs_but_no_secret_and_is_not_root():
    text, rules = (DEPLOY / "Dockerfile").read_text(), (ROOT / ".dockerignore").read_text().splitlines()
    allowed = {rule[1:] for rule in rules if rule.startswith("!")}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    included = {name[1:] for name in project["tool"]["hatch"]["build"]["targets"]["wheel"]["include"]}
    for name in {*included, "pyproject.toml", project["project"]["readme"], "constraints.txt"}:
        assert {name, name.split("/")[0]} & allowed, name
    assert rules[1] == "*" and rules.index("deploy/secrets") > rules.index("!deploy")
    assert int(re.findall(r"^USER (\d+)", text.split("\nFROM ")[-1], re.M)[-1]) > 0


@pytest.mark.parametrize("name", SERVICES)
def test_each_container_is_confined_and_its_files_exist(name):
    service = SERVICES[name]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    assert service["read_only"] and service["cap_drop"] == ["ALL"]
    for source, *_ in (volume.split(":") for volume in service["volumes"]):
        assert source in COMPOSE["volumes"] or (DEPLOY / source).is_dir()
    assert all(key.endswith("__FILE") for key in service.get("environment", ()) if "PASSWORD" in key)


def test_secrets_are_fresh_private_and_kept(tmp_path):
    def made(folder):
        make_secrets(folder)
        return {path.name: path.read_text() for path in folder.iterdir()}

    first = made(tmp_path / "a")
    assert {f"./secrets/{name}" for name in first} == {s["file"] for s in COMPOSE["secrets"].values()}
    assert len({*first.values(), *made(tmp_path / "b").values()}) == 2 * len(first)
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o700
    (tmp_path / "a/mosquitto_passwords").write_text(first.pop("mosquitto_passwords") + "trader:hash\n")
    again = made(tmp_path / "a")
    assert re.fullmatch(r"controller:\S+\ntrader:hash\n", again.pop("mosquitto_passwords"))
    assert again == first


def lay_out(name, folder, ports):
    """Gives a container only its own mounts and secrets, under a folder, with every address on loopback."""
    root, service = folder / name, SERVICES[name]
    (root / "run/secrets").mkdir(parents=True)

    def moved(text):
        text = re.sub(r"(?<![\w/.])/(run/secrets|var/lib|etc|mosquitto/config)/", rf"{root}/\1/", text)
        for (host, port), free in ports.items():
            text = re.sub(rf"({host}|0\.0\.0\.0):{port}", f"127.0.0.1:{free}", text)
            text = text.replace(f"listener {port}", f"listener {free} 127.0.0.1")
        return text

    for secret in service["secrets"]:
        shutil.copy(folder / COMPOSE["secrets"][secret]["file"], root / "run/secrets" / secret)
    for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
        (mount := root / target.lstrip("/")).mkdir(parents=True)
        for file in (DEPLOY / source).iterdir() if source.startswith(".") else ():
            (mount / file.name).write_text(moved(file.read_text()))
    return [moved(word) for word in service.get("command", ())]


def test_the_stack_runs_on_loopback(tmp_path):
    """All of it but Grafana, from the files, commands and secrets that Compose would use."""
    mosquitto, promtool = program("mosquitto"), program("promtool")
    make_secrets(tmp_path / "secrets")
    ports = {
        (name, p.split(":")[-1]): free_port() for name in SERVICES for p in SERVICES[name].get("ports", ())
    }
    commands = {name: lay_out(name, tmp_path, ports) for name in SERVICES.keys() - {"grafana"}}
    broker = tmp_path / "mosquitto/mosquitto/config/mosquitto.conf"
    broker.write_text(broker.read_text() + "user root\n")  # Else root becomes a user who cannot read this.
    scraping = commands["prometheus"][0].removeprefix("--config.file=")
    subprocess.run([promtool, "check", "config", scraping], check=True)
    url = f"http://127.0.0.1:{ports['service', '8080']}"
    with ExitStack() as stack:
        stack.enter_context(background([mosquitto, "-c", broker], tmp_path / "mosquitto.log"))
        for name in ("emulator", "service"):
            stack.enter_context(background([*COMMAND, *commands[name]], tmp_path / f"{name}.log"))
        server = stack.enter_context(prometheus(scraping, tmp_path))
        wait_for(lambda: answers(f"{url}/readyz"), 60)
        # Under its name on the Compose network, the service wants the token that Prometheus holds.
        token = (tmp_path / "prometheus/run/secrets/token").read_text().strip()
        assert http.get(f"{url}/metrics", headers={"Host": "service"}).status_code == 401
        assert http.get(
            f"{url}/metrics", headers={"Host": "service", "Authorization": f"Bearer {token}"}
        ).is_success
        working = (
            'sum(fleetreserve_connectors{state=~"active|needs_charge"}) == 6'
            " and min(fleetreserve_available_watts - fleetreserve_bid_watts) > 0"
            " and max(fleetreserve_mqtt_connected) == 1"
        )
        wait_for(lambda: server.values(working), 60)
        publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(ports["mosquitto", "1883"])]
        assert b"not authorised" in subprocess.run([*publish, "-t", "x", "-n"], capture_output=True).stderr


def test_grafana_is_pointed_at_prometheus_and_the_dashboards():
    provisioning = DEPLOY / "grafana/provisioning"
    (source,) = yaml.safe_load((provisioning / "datasources/prometheus.yml").read_text())["datasources"]
    (provider,) = yaml.safe_load((provisioning / "dashboards/fleetreserve.yml").read_text())["providers"]
    scraping = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    assert source["url"] == f"http://prometheus:{SERVICES['prometheus']['ports'][0].split(':')[-1]}"
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
