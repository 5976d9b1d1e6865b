import csv
import io
import math

import numpy as np

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, Vehicle
from controller.fleet.table import Fleet
from simulators.emulators.device_log import DeviceLog
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet


def virtual(*tables):
    specs = [
        ConnectorSpec(id=f"={n}", max_charge_kw=11, max_discharge_kw=11, watchdog_s=5, fallback_kw=2)
        for n in range(len(tables))
    ]
    fleet = Fleet(VirtualClock(), specs)
    return fleet, VirtualFleet(fleet, [Emulation(delay_s=0, **table) for table in tables])


def run(chargers, seconds, dt_s=1.0):
    for _ in range(round(seconds / dt_s)):
        chargers.fleet.clock.advance(dt_s)
        chargers.step(dt_s)


def test_setpoints_go_in_and_measurements_come_out():
    fleet, chargers = virtual({"soc": 0.3}, {}, {"plugged": False})
    assert fleet.plugged.tolist() == [True, True, False]
    assert fleet.soc[0] == 0.3
    assert fleet.max_discharge_kw[0] == 11
    chargers.command(np.array([0]), np.array([4.0]))
    fleet.connectors[1].actuator.set_power(-6)
    run(chargers, 1)
    assert fleet.power_kw[:2].tolist() == [4, -6]
    assert fleet.power_at_s.tolist() == [1, 1, -math.inf]
    run(chargers, 5)
    assert fleet.power_kw[:2].tolist() == [4, 2]


def test_each_fault_looks_to_the_controller_as_it_would_on_the_wire():
    kinds = ("hang", "silence", "stuck", "disconnect", "error", "no_soc", "no_watchdog", "reboot", "unplug")
    fleet, chargers = virtual(*({"faults": [{"kind": kind, "at_s": 1}]} for kind in kinds))
    run(chargers, 1)
    chargers.command(np.arange(9), np.full(9, 5.0))
    run(chargers, 1)
    assert chargers.bank.power_kw.tolist() == [0, 5, 0, 0, 0, 5, 5, 0, 0]
    assert (fleet.power_at_s == 2).tolist() == [0, 0, 1, 0, 1, 1, 1, 0, 0]
    assert fleet.online.tolist() == [1, 1, 1, 0, 1, 1, 1, 0, 1]
    assert (fleet.faulted[4], fleet.soc_at_s[5], fleet.max_discharge_kw[6], fleet.plugged[8]) == (1, 0, 0, 0)
    run(chargers, 1)
    assert fleet.online[7]


def test_samples_keep_their_own_pace():
    fleet, chargers = virtual({}, {"sample_s": 3})
    seen = set()
    for _ in range(24):
        run(chargers, 0.25, 0.25)
        seen |= set(enumerate(fleet.power_at_s.tolist()))
    assert seen == {(0, float(n)) for n in range(7)} | {(1, 0.0), (1, 3.0), (1, 6.0)}


def test_a_new_car_is_a_new_stay():
    fleet, chargers = virtual({})
    chargers.plug(0, 0.25, Vehicle(capacity_kwh=40))
    assert (fleet.session[0], fleet.soc[0], fleet.capacity_kwh[0]) == (2, 0.25, 40)
    assert chargers.bank.capacity_kwh[0] == 40


def test_the_device_log_shows_a_discharge_ending_with_its_watchdog():
    fleet, chargers = virtual({"faults": [{"kind": "hang", "at_s": 2}]})
    file = io.StringIO()
    log = DeviceLog(chargers.bank, file)
    for _ in range(16):
        chargers.command(0, -4)
        run(chargers, 0.5, 0.5)
        log.write(fleet.clock.utc())
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    last = [row for row in rows if float(row["power_kw"]) < 0][-1]
    assert (last["id"], last["command_age_s"], last["faults"]) == ("'=0", "4.50", "hang")
    assert (rows[-1]["time"], rows[-1]["command_kw"]) == ("1970-01-01T00:00:08Z", "2.000")
