"""A capacity or an enable is confirmed only when it would outlast a crash."""

import asyncio
import sqlite3
import threading
from contextlib import closing, contextmanager

import pytest
from pytest import approx

from tests.fleetreserve.telecontrol.rig import NEGATIVE, Iec, Modbus, drawn_kw, point, running, setpoint
from tests.support import until

pytestmark = pytest.mark.usefixtures("no_http")
TABLE = "cyclic_s = 0\n" + point(13, write="bid_kw", max=30) + point(14, write="enable", type="float")
CAPACITY, ENABLE, FAILED = 24, 26, 4


@contextmanager
def stalled_disk(rig):
    recorder, moving = rig.service.recorder, threading.Event()
    write = recorder._write_batch
    recorder._write_batch = lambda: moving.wait() and write()
    try:
        yield
    finally:
        moving.set()


def on_disk(rig):
    """The keys of the state and the audited actions, without waiting for the record."""
    with closing(sqlite3.connect(rig.service.recorder.path)) as database:
        query = "SELECT key FROM state UNION SELECT subject FROM events WHERE kind = 'audit'"
        return {name for (name,) in database.execute(query)}


@pytest.mark.parametrize(
    ("register", "value", "kw", "saved"),
    [(ENABLE, 0, 0, {"telecontrol/disabled", "telecontrol-disable"}), (CAPACITY, 4, -2, {"submit-bids"})],
)
async def test_modbus_confirms_a_write_and_its_repeat_once_on_disk_and_holds_up_nobody(
    tmp_path, register, value, kw, saved
):
    async with running(tmp_path, TABLE) as rig:
        reader, *writers = [await Modbus.connect(rig) for _ in range(3)]
        rig.dial.value = 49.9
        with stalled_disk(rig):
            answers = [asyncio.create_task(master.write(register, value)) for master in writers]
            await until(lambda: rig.service.telecontrol.counters["writes"] == 2)
            await rig.run(4)
            assert drawn_kw(rig) == approx(kw, abs=0.05) and await reader.read(register) == [value]
            assert not any(answer.done() for answer in answers)
        assert await asyncio.gather(*answers) == [None, None] and saved <= on_disk(rig)
        with stalled_disk(rig):
            assert await reader.write(register, value) is None


async def test_iec104_confirms_once_on_disk_and_meanwhile_takes_commands_and_sends_values(tmp_path):
    async with running(tmp_path, TABLE) as rig:
        master = await Iec.started(rig)
        with stalled_disk(rig):
            messages = await master.ask(setpoint(13, 4), setpoint(14, 0))
            rig.dial.value = 49.9
            await rig.run(3)
            messages += await master.ask()
            assert {message.type for message in messages} == {13} and drawn_kw(rig) == 0
        causes = []
        while len(causes) < 4:
            message = await master.receive()
            causes += [message.cause] if message.type == 50 else []
        assert causes == [7, 10, 7, 10]
        assert {"submit-bids", "telecontrol-disable", "telecontrol/disabled"} <= on_disk(rig)


async def test_with_a_full_disk_nothing_is_confirmed_and_only_giving_up_takes_effect(tmp_path, monkeypatch):
    async with running(tmp_path, TABLE) as rig:
        master, scada = await Modbus.connect(rig), await Iec.started(rig)
        with monkeypatch.context() as patch:
            rig.fill_disk(patch)
            await rig.run(2)
            await until(lambda: rig.service.recorder.failure)
            for register, value, in_force in (
                (CAPACITY, 24, [10, 1]),
                (ENABLE, 0, [10, 0]),
                (ENABLE, 1, [10, 0]),
                (CAPACITY, 0, [0, 0]),
            ):
                assert await master.write(register, value) == FAILED
                assert await master.read(CAPACITY, "ff") == in_force
            scada.send(setpoint(14, 0))
            while (message := await scada.receive()).type != 50:
                pass
            assert message.cause == 7 | NEGATIVE and (await rig.run(1)).mode == "paused"
        await until(lambda: rig.service.recorder.failure is None)
        assert await master.write(ENABLE, 0) is None and "telecontrol/disabled" in on_disk(rig)
