"""Which published values count as those of the car at a connector, with no broker."""

import pytest

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, MemoryStore
from controller.fleet.table import Fleet
from drivers.mqtt.session import Link, Message
from drivers.mqtt.settings import MqttSettings
from drivers.mqtt.vehicle_feed import VehicleFeed
from drivers.mqtt.vehicle_settings import VehicleData
from drivers.mqtt.vehicle_topics import VehicleTopics


def judged(steps):
    """A step is seconds, a plug-in or its end, or a message. One that ends in `!` is a retained one."""
    clock, link = VirtualClock(1_900_000_000), Link(MqttSettings())
    fleet = Fleet(clock, [ConnectorSpec(id="a", max_charge_kw=11)])
    fleet.connectors[0].set_online(True)
    settings = VehicleData(charger="a", soc={"topic": "soc"}, plugged={"topic": "plugged"})
    feed = VehicleFeed(settings, VehicleTopics(link, clock, settings, None), fleet, MemoryStore(), None)
    for step in steps.split():
        clock.advance(int(step) if step.isdigit() else 1)
        if step in ("in", "out"):
            fleet.connectors[0].set_plugged(step == "in")
        elif "=" in step:
            topic, payload = step.rstrip("!").split("=")
            link._receive(Message(topic, payload.encode(), step.endswith("!")))
        news = feed.news()
    return "ignored" if news is None else "undated" if news[1].undated else "used"


@pytest.mark.parametrize(
    ("steps", "verdict"),
    [
        ("plugged=0 soc=0.9 500 plugged=1 in", "used"),
        ("plugged=0 soc=0.9 700 plugged=1 in", "undated"),
        ("plugged=0 soc=0.9 soc=0.9! plugged=1 in", "used"),
        ("plugged=0 soc=0.8 soc=0.9! plugged=1 in", "undated"),
        ("plugged=0 in soc=0.9 out plugged=1 in", "undated"),
        ("plugged=0 soc=0.9 plugged=1! in", "ignored"),
        ("soc=0.9 plugged=1 in", "ignored"),
        ("400 soc=0.9 plugged=1 in", "used"),
        ("plugged=0 plugged=1 400 plugged=unavailable plugged=1 soc=0.9 in", "ignored"),
    ],
)
def test_when_a_soc_counts(steps, verdict):
    assert judged(steps) == verdict
