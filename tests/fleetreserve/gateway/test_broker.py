"""Gateways through Mosquitto with the shipped access rules, their configuration, and the command."""

import asyncio

import pytest

from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec, VehicleDefaults
from drivers.config.base import parse_settings
from fleetreserve.config import Config
from fleetreserve.service.service import Service
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from tests.mosquitto import mosquitto  # noqa: F401
from tests.support import ROOT, cli_json, free_port, refusal, until

LOGINS = dict.fromkeys(("controller", "north", "south"), "secret")
ACL = (ROOT / "deploy/mosquitto/acl").read_text()
GATEWAYS = "fleetreserve/v1/gateways"


@pytest.fixture
def broker(mosquitto):  # noqa: F811
    return mosquitto(passwords=LOGINS, acl=ACL)


async def test_the_access_rules_confine_a_gateway_to_its_own_topics(broker):
    topics = [f"{GATEWAYS}/{name}/{kind}" for name in ("south", "north") for kind in ("order", "report")]
    topics = ["fleetreserve/v1/frequency", "fleetreserve/v1/commands/submit-bids", *topics]
    async with broker.listen("#", "controller") as everything, broker.listen("#", "north") as north:
        for topic in topics:
            north.link.publish(topic, b"north")
        await until(lambda: everything.on(topics[-1]))
        assert [message.topic for message in everything] == [f"{GATEWAYS}/north/report"]
        for topic in sorted(topics, key=lambda topic: topic.endswith("north/order")):
            everything.link.publish(topic, b"controller")
        await until(lambda: north)
        assert [message.topic for message in north] == [f"{GATEWAYS}/north/order"]


async def test_a_gateway_is_steered_and_leaves_through_a_real_broker(broker, tmp_path):
    def config(name, **tables):
        common = {"service": {"data_dir": name, "http": "127.0.0.1:0"}, "control": {"rate_hz": 5}}
        return parse_settings(Config, common | tables, source=tmp_path / "x.toml")

    (tmp_path / "low.csv").write_text("time,hz\n2025-01-01T00:00:00Z,49.9\n2025-01-01T00:00:01Z,49.9\n")
    meter = [{"driver": "trace", "file": "low.csv", "loop": True}]
    central = config(
        "c", bid={"kw": 10}, meter=meter, mqtt=broker.table("controller"), gateway=[{"id": "north"}]
    )
    async with Service(central) as service, asyncio.TaskGroup() as tasks:
        controlling = tasks.create_task(service.run())
        async with Service(config("g", uplink={"id": "north", **broker.table("north")})) as gateway:
            vehicle = VehicleDefaults(target_soc=0.3)
            gateway.fleet.configure(
                [ConnectorSpec(id="x", max_charge_kw=11, max_discharge_kw=11, vehicle=vehicle)]
            )
            chargers = VirtualFleet(gateway.fleet, Emulation(delay_s=0))
            gateway.progress.listen(lambda _: chargers.step(0.2))
            running = tasks.create_task(gateway.run())
            await until(lambda: service.view.latest and service.view.latest.power_kw == -5, 60)
            running.cancel()
        await until(lambda: service.decider.remotes[0].state == "withdrawn", 60)
        controlling.cancel()
    assert not (service.progress.errors or gateway.progress.errors)


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        (
            {"meter": [{"driver": "trace", "file": "x"}], "gateway": [{"id": "a"}]},
            "mqtt: a .* needs this table",
        ),
        ({"gateway": [{"id": "a"}, {"id": "a"}]}, "gateway: the id 'a' is used 2 times"),
        ({"uplink": {"id": "a/#"}}, "uplink.id"),
        ({"uplink": {"id": "a"}, "bid": {"kw": 1}}, "bid: belongs in the controller's file"),
        ({"uplink": {"id": "a"}, "mqtt": {}}, "a prefix of its own"),
    ],
)
def test_muddled_roles_are_refused(tables, said):
    with pytest.raises(InputError, match=said):
        parse_settings(Config, tables, source="x.toml")


def test_each_command_refuses_the_others_file(tmp_path):
    (gateway := tmp_path / "gateway.toml").write_text('uplink.id = "a"')
    (controller := tmp_path / "controller.toml").write_text('meter = [{ driver = "mqtt" }]\nmqtt = {}')
    assert "start it with `fleetreserve gateway`" in refusal("run", gateway)
    assert "uplink: a gateway needs this table" in refusal("gateway", controller)


def test_the_command_runs_without_its_broker(tmp_path):
    (path := tmp_path / "north.toml").write_text(
        f'[service]\nhttp = "127.0.0.1:0"\n[uplink]\nid = "north"\nbroker = "127.0.0.1:{free_port()}"\n'
    )
    summary = cli_json("gateway", path, "--duration", 1)
    assert (summary["id"], summary["role"], summary["orders"]) == ("north", "baseline", 0)
