"""The step test against socketless chargers on a virtual clock."""

import math

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, Device
from controller.fleet.table import Fleet
from fleetreserve.bench.connection import Connection
from fleetreserve.bench.interlock import Abort
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.report import write_files
from fleetreserve.bench.step import conclusions
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet

DT_S = 0.05


class Bench(VirtualClock):
    """Sleeping on it runs the charger."""

    def __init__(self, spec=None, device=None, **table):
        super().__init__()
        keys = {"max_charge_kw": 11, "max_discharge_kw": 11, "watchdog_s": 10, **(spec or {})}
        fleet = Fleet(self, [ConnectorSpec(id="<b>a", **keys)])
        self.chargers = VirtualFleet(fleet, Emulation(**table))
        self.bank, self.connector, self.history = self.chargers.bank, fleet.connectors[0], []
        # A real driver knows neither the true step nor whether the watchdog works.
        known = {"max_discharge_kw": math.inf, "watchdog_s": keys["watchdog_s"], **(device or {})}
        self.connector.set_device(Device(sample_s=table.get("sample_s", 1), **known))

    async def sleep(self, seconds):
        self.advance(DT_S)
        self.chargers.step(DT_S)
        self.history.append((self.bank.command_kw[0], self.bank.power_kw[0]))

    async def run(self, charge_kw=11, discharge_kw=11):
        self.test, reasons = (
            StepTest(
                Connection(fleet=self.chargers.fleet, connector=self.connector), charge_kw, discharge_kw
            ),
            [],
        )
        try:
            await self.test.run(5, try_watchdog=True)
        except Abort as abort:
            reasons.append(str(abort))
        self.stopped = await self.test.stop_power()
        return conclusions(self.test, reasons)


@pytest.mark.parametrize(
    ("delay_s", "ramp", "noise_kw"),
    [(0, 1000, 0), (0.5, 20, 0), (4.3, 1000, 0.05), (6.8, 3, 0.1), (12, 1, 0)],
)
async def test_delay_ramp_and_error_are_recovered_from_samples_a_second_apart(delay_s, ramp, noise_kw):
    bench = Bench(delay_s=delay_s, ramp_kw_per_s=ramp, noise_kw=noise_kw, discharge_offset_kw=0.7)
    result = await bench.run()
    assert result["reasons"] == []
    assert result["delay_s"] == pytest.approx(delay_s, abs=0.15)
    assert delay_s <= result["suggested"]["delay_s"] <= delay_s + 1
    if result["ramp_resolved"]:
        assert result["ramp_kw_per_s"] == pytest.approx(ramp, rel=0.15)
    else:
        assert 10 < result["ramp_kw_per_s"] <= ramp
    assert result["error_kw"] == pytest.approx(0.7, abs=0.01 + 2 * noise_kw)
    assert not result["step_resolved"]
    assert result["watchdog"]["acted_after_s"] >= 10 + delay_s
    assert bench.stopped


async def test_one_sample_on_the_ramp_does_not_pass_for_a_measured_rate():
    result = await Bench({"max_discharge_kw": 0}, delay_s=3.35, ramp_kw_per_s=20).run()
    assert not result["ramp_resolved"]
    assert result["ramp_kw_per_s"] < 22


@pytest.mark.parametrize("step_kw", [0.23, 0.69])
async def test_a_coarse_step_is_found(step_kw):
    result = await Bench(step_kw=step_kw, noise_kw=0.01).run()
    assert result["suggested"]["step_kw"] == pytest.approx(step_kw, abs=0.04)


async def test_a_slow_device_is_never_hurried():
    bench = Bench({"watchdog_s": 30}, {"min_interval_s": 5}, delay_s=2, sample_s=5, ramp_kw_per_s=1000)
    sent_s, set_power = [], bench.chargers.command
    bench.chargers.command = lambda *command: (sent_s.append(bench.monotonic()), set_power(*command))
    result = await bench.run()
    assert abs(result["delay_s"] - 2) <= result["delay_uncertainty_s"] < 1
    assert np.diff(sent_s[:-1]).min() >= 5 - 1e-6  # The last one is the stop, which waits for nothing.


async def test_given_limits_and_the_forbidden_band_are_kept():
    bench = Bench({"min_charge_kw": 4.14, "fallback_kw": 6}, min_charge_kw=4.14)
    assert (await bench.run(6, 3))["verdict"] == "pass"
    commands_kw, powers_kw = np.transpose(bench.history)
    assert (powers_kw.min(), powers_kw.max()) == pytest.approx((-3, 6))
    assert not ((commands_kw > 0) & (commands_kw < 4.14)).any()


@pytest.mark.parametrize(
    ("table", "sign", "note"),
    [({"soc": 0.2}, 1, "min_soc"), ({"soc": 0.9}, -1, "max_soc"), ({"faults": ["no_soc"]}, 1, "no SOC")],
)
async def test_the_battery_decides_which_way_is_tested(table, sign, note):
    bench = Bench({"fallback_kw": 0}, **table)
    result = await bench.run()
    assert result["delay_s"] == pytest.approx(0.5, abs=0.15)
    assert note in result["notes"][0]
    assert (sign * np.array(bench.history) >= 0).all()


async def test_a_small_battery_is_not_run_below_its_floor():
    bench = Bench(soc=0.215, capacity_kwh=0.5, efficiency=0.5, taper_soc=1)
    result = await bench.run(0, 11)
    assert "min_soc" in result["reasons"][0]
    assert bench.bank.command_kw[0] == 0


async def test_a_watchdog_that_does_not_work_fails_and_the_discharge_is_ended(tmp_path):
    bench = Bench(faults=["no_watchdog"])
    result = await bench.run()
    assert (result["verdict"], result["watchdog"]["result"]) == ("fail", "failed")
    assert result["suggested"]["max_discharge_kw"] == 0
    assert (bench.stopped, bench.bank.power_kw[0]) == (True, 0)
    write_files(tmp_path, bench.test, result)
    page = (tmp_path / "report.html").read_text()
    assert "the watchdog does not work" in page
    assert "&lt;b&gt;a" in page
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == 6


@pytest.mark.parametrize(
    ("kind", "reason", "stopped"),
    [
        ("unplug", "unplugged", True),
        ("error", "fault", True),
        ("silence", "no power measurement", False),
        ("disconnect", "offline", False),
        ("stuck", "did not follow", False),
    ],
)
async def test_trouble_during_a_discharge_ends_the_test_and_an_unseen_stop_is_said(kind, reason, stopped):
    bench = Bench()
    step = bench.chargers.step

    def step_and_fail(dt_s):
        step(dt_s)
        if bench.connector.fleet.power_kw[0] < -10 and not bench.bank.has(0, kind):
            bench.chargers.inject(0, kind)

    bench.chargers.step = step_and_fail
    result = await bench.run()
    assert reason in result["reasons"][0]
    assert bench.stopped == stopped


async def test_a_reversed_sign_is_caught_at_once():
    bench = Bench()
    command = bench.chargers.command
    bench.chargers.command = lambda row, power_kw: command(row, -power_kw)
    assert "went to -5.5 kW at a setpoint of 5.5 kW" in (await bench.run())["reasons"][0]
    assert (bench.stopped, bench.bank.power_kw[0]) == (True, 0)
    assert bench.monotonic() < 10


async def test_without_a_car_nothing_is_sent(tmp_path):
    bench = Bench(plugged=False)
    result = await bench.run()
    assert "no car" in result["reasons"][0]
    assert (result["delay_s"], bench.test.unit.commands) == (None, [])
    write_files(tmp_path, bench.test, result)
    assert "no car" in (tmp_path / "report.html").read_text()


async def test_a_car_that_turns_out_to_use_one_phase_is_tested_within_what_it_takes():
    bench = Bench({"max_discharge_kw": 0}, {"by_current": True, "min_charge_kw": 4.14})
    bench.bank.max_charge_kw[0], step = 11 / 3, bench.chargers.step

    def step_and_show_the_current(dt_s):
        step(dt_s)
        if not bench.connector.fleet.power_at_s[0] < bench.monotonic():
            power_kw = bench.bank.power_kw[0]
            bench.connector.measure(power_kw, currents_a=(power_kw / 0.23, 0, 0))

    bench.chargers.step = step_and_show_the_current
    result = await bench.run()
    assert result["reasons"] == []
    assert max(step["setpoint_kw"] for step in result["steps"]) == pytest.approx(11 / 3, abs=0.01)


async def test_a_charger_that_takes_far_more_than_the_test_allows_is_stopped():
    bench = Bench()
    command = bench.chargers.command
    bench.chargers.command = lambda row, power_kw: command(row, 11 if power_kw > 3 else power_kw)
    assert "went to 11.0 kW at a setpoint of 4.0 kW" in (await bench.run(4, 4))["reasons"][0]
    assert bench.bank.command_kw[0] == 0


async def test_a_watchdog_is_not_failed_for_falling_back_to_a_preset_power_near_the_setpoint():
    bench = Bench({"max_discharge_kw": 0}, {"hold_s": 10, "fallback_kw": 4.14})
    result = await bench.run()
    assert (result["reasons"], result["watchdog"]["result"]) == ([], "untested")
