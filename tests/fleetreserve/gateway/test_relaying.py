"""What the controller shows of a gateway's connectors, and the commands that it sends them."""

import asyncio
import zlib
from dataclasses import replace

import orjson
import pytest

from controller.fleet.causes import Cause, Finding
from controller.fleet.interfaces import Outcome
from controller.fleet.traits import Traits
from fleetreserve.gateway.protocol.wire import Report
from fleetreserve.gateway.uplink import notebook, uplink
from fleetreserve.monitoring.status import chargers
from fleetreserve.operations.remote import RemoteCommands

SHOWN = ("reason", "advice", "learnt", "fault", "firmware", "serial", "commands")


class Driver:
    def __init__(self):
        self.asked, self.answering = [], asyncio.Event()
        self.answering.set()

    def notice(self, symptom): ...

    def forget(self): ...

    async def operate(self, operation, id_tag=None):
        self.asked.append((operation, id_tag))
        await self.answering.wait()
        return Outcome(operation != "unlock", f"It says {operation}.")


@pytest.fixture
async def driver(rig):
    await rig.start_controller("a")
    (await rig.start_gateway("a")).fleet.find("cp0").remote = driver = Driver()
    await rig.run(8)
    return driver


def shown(service):
    return [{key: item[key] for key in SHOWN} for item in chargers(service.view)]


def describe(rig, name, **facts):
    connector = rig.gateways["a"].fleet.find(name)
    connector.set_device(replace(connector.device, **facts))
    return connector


def last_report(rig):
    payload = next(m.payload for m in reversed(rig.broker.log) if m.topic.endswith("report"))
    return orjson.loads(zlib.decompress(payload.partition(b"\n")[2]).partition(b"\n")[0])


def ask(rig, command, tag=None):
    commands = RemoteCommands(rig.service.fleet, rig.service.recorder)
    return asyncio.create_task(commands.perform("a:cp0", 1, command, tag, who="test"))


async def test_both_sides_show_the_same_through_losses_and_restarts(rig, driver, monkeypatch):
    monkeypatch.setattr(notebook, "MAX_NOTES", 2)
    rig.cut("a", "report")
    describe(rig, "cp0", firmware="1.0", serial="S1").set_finding(Finding(Cause.FOREIGN_PROFILE, "Clear it."))
    describe(rig, "cp1", may_pause=False, min_charge_kw=4)
    describe(rig, "cp2", grid_side=False)
    describe(rig, "cp3", learnt=(("unit", "A"), ("polled", True), ("id", 3))).set_faulted(False, "E17")
    await rig.run(2)
    rig.broker.cut.clear()
    await rig.run(6)
    assert [item["reason"] for item in shown(rig.service)][:3] == [
        "foreign_profile",
        "no_pause",
        "no_grid_meter",
    ]
    assert shown(rig.service) == shown(rig.gateways["a"])
    assert rig.service.fleet.hold_kw.tolist() == [0, 4, 0, 0]
    assert rig.service.fleet.grid_side.tolist() == [True, True, False, True]
    assert "notes" not in last_report(rig)

    await rig.stop_controller()
    await rig.start_controller("a")
    await rig.run(14)
    assert shown(rig.service) == shown(rig.gateways["a"])
    await rig.stop_gateway("a", crash=True)
    await rig.run(7)
    assert "gateway" in shown(rig.service)[0]["advice"]
    await rig.start_gateway("a")
    await rig.run(10)
    assert shown(rig.service) == shown(rig.gateways["a"])
    assert not rig.service.fleet.hold_kw.any()


async def test_a_new_firmware_or_forget_voids_what_the_controller_has_learnt(rig, driver):
    describe(rig, "cp0", firmware="1")
    await rig.run(3)
    (mirrored := rig.service.fleet.find("a:cp0")).learn(Traits(most_charge_kw=5))
    describe(rig, "cp0", firmware="2")
    await rig.run(3)
    assert "most_charge_kw" not in mirrored.traits
    own = rig.gateways["a"].fleet.find("cp0")
    for connector in (mirrored, own):
        connector.learn(Traits(most_charge_kw=5))
    asked = ask(rig, "forget")
    await rig.run(5)
    assert asked.result().accepted
    assert "most_charge_kw" not in mirrored.traits | own.traits


async def test_outsized_texts_are_cut_and_cost_no_report(rig, driver):
    learnt = (("nan", float("nan")), *((f"{n}" * 99, "x" * 999) for n in range(99)))
    describe(rig, "cp0", firmware="\ud800" * 999, learnt=learnt).set_faulted(False, "y" * 9999)
    await rig.run(3)
    assert shown(rig.service)[0]["fault"] == "y" * 400
    assert not rig.service.decider.counters["refused_malformed"]


async def test_a_command_runs_once_however_often_its_order_comes(rig, driver):
    driver.answering.clear()
    asked = ask(rig, "start", "TAG")
    await rig.run(15)
    driver.answering.set()
    rig.cut("a", "report")
    await rig.run(3)
    rig.broker.cut.clear()
    refused = ask(rig, "unlock")
    await rig.run(5)
    assert (asked.result(), refused.result()) == ((True, "It says start."), (False, "It says unlock."))
    rig.clock.advance(6)
    for message in list(rig.broker.log):
        rig.broker.inject(message)
    await rig.run(8)
    assert driver.asked == [("start", "TAG"), ("unlock", None)]


async def test_a_restarted_gateway_does_not_repeat_a_command(rig, driver):
    driver.answering.clear()
    asked = ask(rig, "reset")
    await rig.run(3)
    await rig.stop_gateway("a", crash=True)
    (await rig.start_gateway("a")).fleet.find("cp0").remote = driver
    await rig.run(12)
    assert driver.asked == [("reset", None)]
    assert "may or may not" in asked.result().text


async def test_a_command_is_not_kept_for_a_gateway_that_is_out_of_touch(rig, driver):
    rig.cut("a")
    asked = ask(rig, "reset")
    await rig.run(13)
    assert "no answer" in asked.result().text
    assert "nothing was sent" in (await ask(rig, "reset")).text
    rig.broker.cut.clear()
    await rig.run(8)
    assert not driver.asked


async def test_a_gateway_of_an_earlier_release_is_steered_but_takes_no_commands(rig, driver, monkeypatch):
    def encode(report, table, encode=uplink.encode):
        new = ("unpausable", "off_the_grid_side", "notes", "answers")
        return encode(Report.model_construct(**{k: v for k, v in report if k not in new}), table)

    monkeypatch.setattr(uplink, "encode", encode)
    await rig.run(3)
    assert rig.remote("a").state == "steered"
    assert not shown(rig.service)[0]["commands"]
    assert await ask(rig, "reset") == (False, "Gateway a runs a release that takes no commands. Upgrade it.")
