import itertools
import json
import math
import re
import time

import pytest

from drivers.modbus.catalogue import SHIPPED, load_profile
from drivers.modbus.charger import CHECK_S
from drivers.modbus.driver import ModbusDevices
from simulators.emulators.modbus.device import DEVICE_FAILURE, ModbusError
from tests.drivers.modbus.bench import POLL_S, bench, charger, quasar, shipped, unhurried
from tests.support import free_port, until


def rated(name, **keys):
    """An entry that uses all that the model can do."""
    if load_profile(name).charger.discharge:
        keys = {"max_discharge_kw": 7, "discharge_without_watchdog": True} | keys
    return charger(name, **keys)


@pytest.mark.parametrize("name", shipped("charger"))
async def test_every_charger_follows_comes_and_goes_and_is_released(name, tmp_path):
    settings = rated(name, fallback_kw=4.83)
    async with bench(settings, profile_dir=unhurried(tmp_path, name)) as b:
        for power_kw in (6.9, 0, 5.52, *([-3] if settings.max_discharge_kw else [])):
            b.command(power_kw)
            await b.delivers(power_kw)
        if "soc" in load_profile(name).registers:
            assert b.fleet.soc[0] == pytest.approx(0.6, abs=0.006)
        else:
            assert math.isnan(b.fleet.soc[0])
        b.bank.inject(0, "error")
        await until(lambda: b.fleet.faulted[0])
        b.bank.inject(0, "error", False)
        b.bank.unplug(0)
        await until(lambda: not b.fleet.faulted[0] and not b.fleet.plugged[0])
        b.bank.plug(0)
        await until(lambda: b.fleet.plugged[0])
        b.command(6.21)
        await b.delivers(6.21)
        await b.driver.stop()
        b.advance(600)
        assert b.bank.power_kw[0] == pytest.approx(4.83)
        assert not b.fleet.online[0]


@pytest.mark.parametrize(
    ("name", "after_kw"),
    [
        ("wallbox-quasar", 0),
        ("evtec-bidipro", 0),
        ("sunspec-der", 4.83),
        ("alfen-eve", 4.83),
        ("keba-p30", 4.83),
        ("abb-terra-ac", 4.83),
    ],
)
async def test_the_watchdog_acts_when_the_service_is_killed(name, after_kw, tmp_path):
    settings = rated(name, fallback_kw=4.83)
    power_kw = -5 if settings.max_discharge_kw else 6.9
    async with bench(settings, profile_dir=unhurried(tmp_path, name)) as b:
        b.command(power_kw)
        await b.delivers(power_kw)
        assert b.fleet.watchdog_s[0] == 30
        await b.kill_driver()
        b.advance(28)
        assert b.bank.power_kw[0] == pytest.approx(power_kw)
        b.advance(2)
        b.advance(0.1)
        assert b.bank.power_kw[0] == pytest.approx(after_kw)


async def test_the_quasar_gets_these_exact_requests():
    frames = []
    async with bench(quasar(), frame_log=lambda *frame: frames.append(frame)) as b:
        b.command(-7)
        await b.delivers(-7)
    sent = [json.loads(text)[21:] for _, direction, text in frames if direction == "out"]
    assert [request for request in sent if not request.startswith("03")] == [
        "06 00 51 00 01",  # remote control
        "06 00 53 00 01",  # in watts; autostart reads 0 already
        "06 00 58 00 1e",  # the watchdog, before any power
        "06 01 04 e4 a8",  # -7000 W
        "06 01 01 00 01",  # start
        "06 01 04 1b 58",  # released: +7000 W first, and only then without a watchdog
        "06 01 01 00 01",
        "06 00 58 00 00",
        "06 00 52 00 01",
        "06 00 51 00 00",
    ]


async def test_polling_does_not_keep_alive_a_discharge_that_the_controller_has_dropped():
    async with bench(quasar(fallback_kw=2)) as b:
        for _ in range(2):
            b.command(-5)
            await b.live(25)
            await b.delivers(-5)
        await b.live(5)
        await b.delivers(2)
        assert b.driver.counters["lapsed_discharges"] == 1


async def test_a_discharge_left_by_a_killed_service_is_ended_by_the_next():
    settings = quasar()
    async with bench(settings) as b:
        b.command(-5)
        await b.delivers(-5)
        await b.kill_driver()
        b.driver = ModbusDevices(b.fleet, None, POLL_S)
        b.driver.configure([settings])
        await b.driver.start()
        await b.delivers(0)


async def test_a_hung_server_goes_offline_stops_by_its_watchdog_and_returns(caplog):
    async with bench(quasar(timeout_s=0.1)) as b:
        b.command(-5)
        await b.delivers(-5)
        b.bank.inject(0, "hang")
        await until(lambda: not b.fleet.online[0])
        assert "is offline: no reply within 0.1 s" in caplog.text
        b.advance(30)
        b.advance(1)
        assert b.bank.power_kw[0] == 0
        b.fleet.take_resends()
        b.bank.inject(0, "hang", False)
        await until(lambda: b.clock.advance(1) or b.fleet.online[0])
        assert b.fleet.resend[0]
        b.command(3)
        await b.delivers(3)


@pytest.mark.parametrize("fault", ["silence", "late_reply"])
async def test_retries_do_not_keep_a_charger_discharging_that_hears_us_but_is_not_heard(fault):
    async with bench(quasar(timeout_s=0.1)) as b:
        b.command(-5)
        await b.delivers(-5)
        b.bank.inject(0, fault)
        await until(lambda: b.bank.command_kw[0] == 0)
        assert not b.fleet.online[0]


async def test_a_charger_that_refuses_every_request_is_left_in_silence_for_its_watchdog():
    async with bench(quasar(timeout_s=0.1)) as b:
        b.command(-5)
        await b.delivers(-5)
        b.bank.inject(0, "exception")
        await until(lambda: not b.fleet.online[0])

        def stopped():
            # Slow enough for the retries, at most 0.5 s apart, to feed the watchdog if they went on.
            b.advance(0.4)
            return b.bank.power_kw[0] == 0

        await until(stopped)
        assert b.clock.monotonic() > 50


async def test_a_profile_with_the_wrong_sign_ends_in_a_fault_and_no_power(tmp_path):
    (tmp_path / "wallbox-quasar.toml").write_text(
        'extends = "wallbox-quasar"\nregisters.setpoint_kw.scale = -0.001\n'
    )
    async with bench(quasar(), profile_dir=tmp_path, true_profiles=None) as b:
        for runaways in (1, 2):
            b.command(5)
            await b.delivers(-5)
            await b.live(25)
            b.advance(6)
            await until(lambda n=runaways: b.driver.counters["runaways"] == n and not b.fleet.online[0])
            b.advance(32)
            await until(lambda: b.fleet.online[0])
        assert b.fleet.faulted[0]
        b.emulated[0].writes.clear()
        b.command(5)
        await b.polls()
        await b.driver.stop()
        assert min(value for name, value in b.emulated[0].writes if name == "setpoint_kw") > -0.01


async def test_a_charger_that_discharged_when_told_to_charge_is_not_released_into_a_discharge(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "ambibox-ambicharge"')
    (tmp_path / "wrong").mkdir()
    (tmp_path / "wrong/mine.toml").write_text(
        'extends = "ambibox-ambicharge"\nregisters.setpoint_kw.scale = 0.001'
    )
    settings = charger("mine", max_discharge_kw=7, discharge_without_watchdog=True)
    async with bench(settings, profile_dir=tmp_path / "wrong", true_profiles=tmp_path) as b:
        b.command(2)
        await b.delivers(-2)
        await b.driver.stop()
        assert b.bank.command_kw[0] == 0


async def test_a_watchdog_that_cannot_be_armed_means_no_discharge(tmp_path):
    (tmp_path / "wallbox-quasar.toml").write_text(
        'extends = "wallbox-quasar"\nregisters.watchdog_s.writable.max = 10\n'
    )
    async with bench(quasar(), true_profiles=tmp_path) as b:
        assert b.fleet.connectors[0].device.watchdog_s is None
        assert b.fleet.max_discharge_kw[0] == 0
        b.command(-5)
        await b.delivers(0)
        b.command(4)
        await b.delivers(4)


async def test_control_taken_back_by_the_app_is_taken_again():
    async with bench(quasar()) as b:
        b.command(2)
        await b.delivers(2)
        b.emulated[0].store(0, "control", 0)
        await b.delivers(7)
        b.fleet.take_resends()
        b.advance(CHECK_S)
        await until(lambda: b.driver.counters["restored_settings"] == 3 and b.fleet.resend[0])
        b.command(2)
        await b.delivers(2)


async def test_the_fallback_that_a_reboot_spoils_is_put_right():
    async with bench(charger("abb-terra-ac", fallback_kw=5, timeout_s=0.1)) as b:
        assert b.emulated[0].values(0)["fallback_now_a"] == 7  # 7.25 A, rounded down
        b.bank.inject(0, "reboot")
        await until(lambda: not b.fleet.online[0])
        b.advance(2)
        await until(lambda: b.fleet.online[0])
        assert [write for write in b.emulated[0].writes if write[0] == "fallback_a"] == [
            ("fallback_a", 7)
        ] * 2


async def test_settings_that_hold_are_not_written_again():
    async with bench(quasar()) as b:
        before = len(b.emulated[0].writes)
        await b.live(3 * CHECK_S, CHECK_S)
        assert len(b.emulated[0].writes) == before


async def test_an_idle_quasar_still_reports_its_soc_and_never_a_false_one():
    async with bench(quasar(), emulation={"faults": ["soc_zero_when_idle"]}) as b:
        b.command(0)
        await b.delivers(0)
        b.bank.soc[0] = 0.42
        await until(lambda: b.fleet.soc[0] == 0.42)
        for false_soc in (0, 0.01):
            b.bank.soc[0] = false_soc
            await b.polls()
            assert b.fleet.soc[0] == 0.42


async def test_an_empty_charger_behind_a_site_limit_is_set_to_zero_before_its_first_car():
    async with bench(rated("evtec-bidipro", site="yard", fallback_kw=3)) as b:
        b.bank.unplug(0)
        await until(lambda: ("setpoint_kw", 0) in b.emulated[0].writes)


async def test_the_next_car_does_not_inherit_a_discharge():
    async with bench(rated("evtec-bidipro")) as b:
        b.command(-5)
        await b.delivers(-5)
        b.bank.unplug(0)
        await until(lambda: b.emulated[0].writes[-1] == ("setpoint_kw", 0))


@pytest.mark.parametrize(("power_kw", "expected_kw"), [(99, 7), (-99, -6), (math.nan, 0), (math.inf, 0)])
async def test_a_setpoint_beyond_the_limits_never_reaches_the_device(power_kw, expected_kw):
    async with bench(quasar(max_discharge_kw=6)) as b:
        b.command(1)
        await b.delivers(1)
        b.command(power_kw)
        await b.delivers(expected_kw)


async def test_only_the_newest_setpoint_is_sent():
    async with bench(quasar()) as b:
        for power_kw in (1, 2, 3):
            b.command(power_kw)
        await b.delivers(3)
        assert [value for name, value in b.emulated[0].writes if name == "setpoint_kw"] == [3]


async def test_a_current_below_six_amps_is_a_stop(tmp_path):
    async with bench(charger("keba-p30"), profile_dir=unhurried(tmp_path, "keba-p30")) as b:
        device = b.fleet.connectors[0].device
        assert (device.min_charge_kw, device.step_kw) == pytest.approx((4.14, 0.069))
        assert (device.max_discharge_kw, device.hold_s) == (0, None)
        b.command(4.1)
        await until(lambda: b.emulated[0].writes[-1] == ("enable", 0))


async def test_a_stream_of_setpoints_keeps_the_write_gap_and_still_starts_the_charger(tmp_path):
    (tmp_path / "keba-p30.toml").write_text('extends = "keba-p30"\nrequest_gap_s = 0\nwrite_gap_s = 0.05\n')
    times = []

    def note(_, direction, text):
        if direction == "out" and json.loads(text)[21:23] == "06":
            times.append(time.monotonic())

    async with bench(charger("keba-p30"), profile_dir=tmp_path, frame_log=note) as b:
        await until(lambda: b.command(6.9) or ("enable", 1) in b.emulated[0].writes)
        assert min(b - a for a, b in itertools.pairwise(times)) >= 0.045
        assert b.fleet.min_interval_s[0] == 0.05


@pytest.mark.parametrize("name", ["alfen-eve", "evtec-bidipro", "ambibox-ambicharge"])
async def test_connectors_are_driven_apart(name):
    async with bench(charger(name, connectors=2)) as b:
        b.command(4.83, 0)
        b.command(6.9, 1)
        await b.delivers(4.83, 0)
        await b.delivers(6.9, 1)


async def test_setpoints_that_expire_say_so():
    async with bench(charger("alfen-eve"), rated("sunspec-der", id="der", watchdog_s=20)) as b:
        assert list(b.fleet.hold_s) == [30, 20]
        await until(lambda: "heartbeat" in dict(b.emulated[1].writes))


async def test_another_kind_of_device_is_never_written_to(tmp_path, caplog):
    (tmp_path / "evtec-bidipro.toml").write_text(
        'extends = "evtec-bidipro"\nregisters.model.expect = "boiler"\n'
    )
    async with bench(rated("evtec-bidipro"), true_profiles=tmp_path, start=False) as b:
        await b.emulators.start()
        await b.driver.start()
        b.command(3)
        await until(lambda: "reads 'boiler', without 'crema'" in caplog.text)
        await b.driver.stop()
        assert not b.emulated[0].writes


@pytest.mark.parametrize("name", shipped("charger"))
async def test_passive_mode_shows_the_registers_and_writes_nothing(name, tmp_path):
    async with bench(rated(name), profile_dir=unhurried(tmp_path, name), passive=True) as b:
        b.command(3)
        await b.delivers(7)
        found = await b.driver.inspect("cp")
        assert found["connector_1"]["power_kw"] == pytest.approx(7)
        assert found["connector_1"]["status"] in ("charging", "waiting")
        await b.driver.stop()
        assert not b.emulated[0].writes


async def test_a_reload_keeps_what_is_unchanged_and_releases_what_is_gone():
    port = free_port()
    kept, gone = quasar(port=port, id="kept"), quasar(port=port, id="gone", unit=2)
    async with bench(kept, gone) as b:
        for row in (0, 1):
            b.command(-4, row)
            await b.delivers(-4, row)
        with pytest.raises(ValueError, match="unknown Modbus profile"):
            b.driver.configure([charger("nonesuch")])
        assert b.fleet.online.all()
        kept = quasar(port=port, id="kept", watchdog_s=40)
        b.fleet.configure(kept.specs())
        b.driver.configure([kept])
        await until(lambda: b.bank.command_kw[1] == 7 and b.fleet.watchdog_s[0] == 40)
        assert b.bank.command_kw[0] == -4
        assert list(b.fleet.online) == [True, False]
        assert b.driver.counters["connects"] == 1


async def test_a_renamed_charger_is_released_before_it_is_taken_again():
    old = quasar()
    async with bench(old) as b:
        new = quasar(port=old.port, id="new")
        b.fleet.configure(new.specs())
        b.driver.configure([new])
        await until(lambda: b.fleet.online[1])
        b.command(-2, 1)
        await until(lambda: b.bank.command_kw[0] == -2)


async def test_start_and_stop_do_not_wait_for_absent_or_hung_devices(monkeypatch, caplog):
    monkeypatch.setattr("drivers.modbus.driver.RELEASE_S", 0.1)
    async with bench(quasar(timeout_s=30)) as b:
        b.bank.inject(0, "hang")
        await b.driver.stop()
        assert "was not released" in caplog.text
    async with bench(quasar(), start=False) as b:
        await b.driver.start()
        assert (await b.driver.inspect("cp"))["error"] == "cannot connect: Connection refused"


async def test_dead_neighbours_on_a_line_do_not_cost_a_charger_its_release(monkeypatch):
    monkeypatch.setattr("drivers.modbus.driver.RELEASE_S", 0.55)
    port = free_port()
    async with bench(*(quasar(port=port, id=f"cp{n}", unit=n, timeout_s=0.15) for n in (1, 2, 3))) as b:
        for row in (1, 2):
            b.bank.inject(row, "hang")
        await until(lambda: list(b.fleet.online) == [True, False, False])
        b.command(-5)
        await b.delivers(-5)
        await b.driver.stop()
        assert b.emulated[0].writes[-1] == ("control", 0)


async def test_an_offset_at_zero_is_no_runaway():
    async with bench(quasar(), emulation={"idle_offset_kw": -0.7, "charge_offset_kw": -0.7}) as b:
        b.command(0)
        await b.delivers(-0.7)
        await b.live(80)
        assert (b.driver.counters["runaways"], b.fleet.online[0]) == (0, True)


@pytest.mark.parametrize(
    ("name", "held_kw"), [("keba-p30", 5.52), ("wallbox-quasar", 5.52), ("alfen-eve", 11.04)]
)
async def test_the_fallback_that_the_device_really_holds_is_reported(name, held_kw, tmp_path):
    """The Alfen's is set on the device, out of reach of a site's share."""
    async with bench(
        charger(name, max_charge_kw=11.04, site="s"), profile_dir=unhurried(tmp_path, name)
    ) as b:
        b.fleet.connectors[0].set_share(0.5)
        await b.polls(30)
        assert (b.fleet.fallback_kw[0], b.fleet.loan_s[0]) == (
            pytest.approx(held_kw),
            b.fleet.discharge_life_s[0],
        )
        await b.kill_driver()
        b.advance(120)
        assert b.bank.power_kw[0] <= held_kw + 1e-6


async def test_polling_does_not_keep_a_loan_alive(tmp_path):
    async with bench(quasar(site="s", fallback_kw=3), profile_dir=unhurried(tmp_path, "wallbox-quasar")) as b:
        b.command(7)
        await b.delivers(7)
        await b.live(15)
        await b.delivers(3)


def altered(folder, name, *lines):
    """Like `unhurried`, with these settings changed as well."""
    with (unhurried(folder, name) / f"{name}.toml").open("a") as file:
        file.write("\n".join(lines))
    return folder


def written(b, name):
    return [value for register, value in b.emulated[0].writes if register == name]


async def test_a_charger_with_a_site_share_is_not_handed_back_to_charge_at_full_power():
    async with bench(quasar(site="s")) as b:
        b.fleet.connectors[0].set_share(0.5)
        await b.driver.stop()
        b.advance(600)
        assert b.bank.power_kw[0] == pytest.approx(3.5)


async def test_a_charger_that_has_ignored_the_end_of_a_discharge_keeps_its_watchdog_at_the_release():
    async with bench(quasar()) as b:
        b.command(-5)
        await b.delivers(-5)
        b.bank.inject(0, "stuck")
        b.command(0)
        await until(lambda: b.advance(2) or b.driver.counters["runaways"])
        await b.driver.stop()
        assert written(b, "watchdog_s") == [30]


async def test_retries_do_not_keep_a_loan_alive_on_a_charger_that_hears_us_but_is_not_heard():
    async with bench(quasar(site="s", fallback_kw=3, timeout_s=0.1)) as b:
        b.command(7)
        await b.delivers(7)
        b.bank.inject(0, "silence")
        await until(lambda: b.bank.command_kw[0] == 3)


async def test_a_setpoint_above_the_rating_is_not_written_though_the_register_takes_it():
    async with bench(quasar(max_charge_kw=5)) as b:
        b.command(7)
        assert await until(lambda: written(b, "setpoint_kw")) == [5]


async def test_a_share_beyond_the_registers_range_is_released_to_the_end_of_that_range():
    async with bench(quasar(max_charge_kw=11)) as b:
        await b.driver.stop()
        assert written(b, "setpoint_kw") == [7.4]


@pytest.mark.parametrize("power_kw", [1, -1])
async def test_a_power_in_the_forbidden_band_is_not_written(power_kw):
    async with bench(quasar(min_charge_kw=1.4, min_discharge_kw=1.4)) as b:
        b.command(power_kw)
        assert await until(lambda: written(b, "setpoint_kw")) == [0.001]


async def test_no_setting_has_less_than_six_amps_written():
    async with bench(charger("abb-terra-ac", min_charge_kw=1)) as b:
        b.command(3)
        assert await until(lambda: written(b, "setpoint_a")) == [0]


async def test_a_power_under_the_registers_range_is_a_stop_and_is_not_raised_to_it(tmp_path):
    changes = "registers.setpoint_kw.writable.min = 2", "charger.discharge = false", "charger.stop.action = 2"
    folder = altered(tmp_path, "wallbox-quasar", *changes, "charger.idle_kw = 0")
    async with bench(charger(min_charge_kw=0), profile_dir=folder) as b:
        b.command(1)
        assert await until(lambda: written(b, "action")) == [2]
        assert not written(b, "setpoint_kw")


@pytest.mark.parametrize(("share_a", "held_a"), [(7.9, 7), (5.5, 0)])
async def test_a_fallback_current_is_rounded_down_and_is_none_under_six_amps(share_a, held_a):
    async with bench(charger("abb-terra-ac", fallback_kw=share_a * 0.69)) as b:
        assert b.emulated[0].values(0).get("fallback_now_a", 0) == held_a


async def test_a_charger_that_refuses_its_watchdog_is_taken_to_fall_back_to_its_rating(tmp_path):
    folder = altered(tmp_path, "abb-terra-ac", "registers.watchdog_s.writable.max = 10")
    async with bench(charger("abb-terra-ac", fallback_kw=4.83), true_profiles=folder) as b:
        assert b.fleet.fallback_kw[0] == 7


async def test_a_watchdog_that_is_acknowledged_but_not_kept_means_no_discharge():
    async with bench(quasar(), start=False) as b:
        store = b.emulated[0].store
        b.emulated[0].store = lambda outlet, name, value: name == "watchdog_s" or store(outlet, name, value)
        await b.start()
        assert b.fleet.max_discharge_kw[0] == 0


async def test_a_watchdog_that_cannot_be_read_back_is_armed_again_after_a_reboot(tmp_path):
    folder = altered(tmp_path, "wallbox-quasar", "registers.watchdog_s.readback = false")
    async with bench(quasar(timeout_s=0.1), profile_dir=folder) as b:
        b.bank.inject(0, "reboot")
        await until(lambda: not b.fleet.online[0])
        b.advance(2)
        await until(lambda: b.fleet.online[0])
        assert b.emulated[0].values(0).get("watchdog_s") == 30


@pytest.mark.parametrize("exponent", [11, -32768], ids=["absurd", "not implemented"])
async def test_nothing_is_written_at_an_unusable_scale_factor(exponent):
    async with bench(rated("sunspec-der")) as b:
        device, usual = b.emulated[0], b.emulated[0]._encode
        device._encode = lambda place, values: (
            place.register.encode(exponent) if place.name == "setpoint_sf" else usual(place, values)
        )
        b.fleet.take_resends()
        b.command(3)
        await until(lambda: b.fleet.resend[0] or written(b, "setpoint_kw"))
        assert not written(b, "setpoint_kw")


@pytest.mark.parametrize("name", ["wallbox-quasar", "evtec-bidipro", "abb-terra-ac"])
async def test_an_error_code_beside_a_normal_state_is_a_fault_and_the_car_is_still_measured(name, caplog):
    async with bench(rated(name), emulation={"faults": ["error_code"]}) as b:
        assert (b.fleet.faulted[0], b.fleet.plugged[0]) == (True, True)
        await b.delivers(7)
        assert (await b.driver.inspect("cp"))["connector_1"]["status"] == "faulted"
        b.bank.inject(0, "error_code", False)
        await until(lambda: not b.fleet.faulted[0])
    assert len(re.findall(r"is faulted: \w+ reads 1", caplog.text)) == 1


@pytest.mark.parametrize("changes", [[], ["registers.watchdog_s.readback = false"]])
async def test_no_setting_is_written_while_reads_are_refused(changes, tmp_path):
    folder = altered(tmp_path, "wallbox-quasar", *changes)
    async with bench(quasar(), profile_dir=folder) as b:
        b.emulated[0].writes.clear()
        b.bank.inject(0, "refuses_reads")
        b.advance(CHECK_S)
        await until(lambda: not b.fleet.online[0])
        await b.polls()
        assert not b.emulated[0].writes
        b.bank.inject(0, "refuses_reads", False)
        await until(lambda: b.fleet.online[0])
        b.command(-5)
        await b.delivers(-5)


async def test_a_setting_that_can_no_longer_be_read_is_left_alone_and_still_relied_on():
    async with bench(quasar()) as b:
        device, read = b.emulated[0], b.emulated[0].read

        def refusing(table, start, count):
            if start == 88:
                raise ModbusError(DEVICE_FAILURE)
            return read(table, start, count)

        device.read = refusing
        for checks in (1, 2):
            b.advance(CHECK_S)
            await until(lambda n=checks: b.driver.counters["exceptions"] >= n)
            await b.polls(2)
        assert (written(b, "watchdog_s"), b.fleet.max_discharge_kw[0]) == ([30], 7)
        assert b.driver.counters["restored_settings"] == 0


async def test_a_sunspec_unit_that_is_off_and_off_the_grid_is_started():
    async with bench(rated("sunspec-der")) as b:
        b.command(0)
        await b.delivers(0)
        b.bank.unplug(0)
        await until(lambda: not b.fleet.plugged[0])
        b.bank.plug(0)
        await until(lambda: b.fleet.plugged[0])
        assert b.emulated[0].values(0).items() >= {"state": 0, "connected": 0}.items()
        b.command(-3)
        await b.delivers(-3)


async def test_a_sunspec_unit_in_standby_is_told_to_leave_it_and_not_to_start():
    async with bench(rated("sunspec-der")) as b:
        b.command(3)
        await b.delivers(3)
        b.bank.inject(0, "standby")
        await b.delivers(0)
        await b.polls()
        b.advance(CHECK_S)
        await b.delivers(3)
        assert (written(b, "operation"), written(b, "exit_standby")) == ([1], [3])


async def test_a_sunspec_unit_under_local_control_is_faulted_and_is_armed_once_it_is_ours(caplog):
    faults = ["error_code", "refuses_writes"]
    async with bench(charger("sunspec-der", max_discharge_kw=7), emulation={"faults": faults}) as b:
        assert (b.fleet.faulted[0], b.fleet.max_discharge_kw[0]) == (True, 0)
        assert "local_control reads 1" in caplog.text
        for fault in faults:
            b.bank.inject(0, fault, False)
        await until(lambda: b.fleet.max_discharge_kw[0] == 7 and not b.fleet.faulted[0])
        assert b.emulated[0].values(0)["watchdog_s"] == 30
        b.command(-3)
        await b.delivers(-3)


@pytest.mark.parametrize("validity_s", [10, 60])
async def test_the_alfens_validity_time_is_read_from_its_countdown(validity_s, tmp_path):
    folder = altered(tmp_path, "alfen-eve", f"charger.watchdog.fixed_s = {validity_s}")
    async with bench(charger("alfen-eve", site="s", fallback_kw=4.14), true_profiles=folder) as b:
        b.command(4.14)
        await until(lambda: b.fleet.hold_s[0] == validity_s)
        for _ in range(2):  # The time left runs down, and with 10 s out.
            b.advance(CHECK_S)
            await b.polls(12)
            assert (b.fleet.hold_s[0], b.fleet.loan_s[0]) == (validity_s, validity_s)


async def test_the_alfens_safe_current_counts_in_place_of_the_configured_one(caplog):
    async with bench(charger("alfen-eve", max_charge_kw=22, fallback_kw=4.14)) as b:
        assert b.fleet.fallback_kw[0] == pytest.approx(4.14)
        assert "safe current" not in caplog.text
        b.emulated[0].preset_fallback(0, 11.04)
        for _ in range(2):
            b.advance(CHECK_S)
            await b.polls(12)
        assert caplog.text.count("may fall back to 11.04 kW, above the 4.14 kW") == 1
        b.command(6.9)
        await b.delivers(6.9)
        await b.kill_driver()
        b.advance(120)
        assert (b.bank.power_kw[0], b.fleet.fallback_kw[0]) == pytest.approx((11.04, 11.04))


async def test_a_safe_current_that_cannot_be_read_is_taken_to_be_the_rating(tmp_path):
    folder = altered(tmp_path, "alfen-eve", "registers.safe_current_a.address = 1300")
    async with bench(charger("alfen-eve", fallback_kw=4.14), true_profiles=folder) as b:
        assert b.fleet.fallback_kw[0] == 7


async def test_an_abb_without_the_fallback_registers_is_steered_but_not_relied_on(tmp_path, caplog):
    lines = (SHIPPED / "abb-terra-ac.toml").read_text().splitlines()
    (tmp_path / "abb-terra-ac.toml").write_text("\n".join(x for x in lines if not x.startswith("fallback_")))
    async with bench(charger("abb-terra-ac", fallback_kw=4.83), true_profiles=tmp_path) as b:
        assert b.fleet.fallback_kw[0] == 7
        b.command(5.52)
        await b.delivers(5.52)
        await b.live(2 * CHECK_S, CHECK_S)
    assert len(re.findall("does not take fallback_a .* is its firmware too old", caplog.text)) == 1


async def test_a_unit_that_swaps_the_bytes_of_the_transaction_id_is_named_as_such(caplog):
    faults = {"faults": ["swapped_transaction_id"]}
    async with bench(quasar(timeout_s=0.1), emulation=faults, start=False) as b:
        await b.emulators.start()
        await b.driver.start()
        await until(lambda: "the device swaps the bytes of the transaction id" in caplog.text)
        assert (b.fleet.online[0], list(b.emulated[0].writes)) == (False, [])


@pytest.mark.parametrize(
    ("fault", "text"), [("error", "state = 7"), ("error_code", "unrecoverable_errors = 1")]
)
async def test_a_fault_comes_with_the_register_that_shows_it(fault, text):
    async with bench(quasar()) as b:
        assert b.fleet.connectors[0].fault == ""
        b.bank.inject(0, fault)
        await until(lambda: b.fleet.faulted[0])
        assert b.fleet.connectors[0].fault == text


async def test_firmware_and_serial_number_are_read_from_the_sunspec_common_model():
    async with bench(charger("sunspec-der"), start=False) as b:
        values = b.emulated[0].values
        b.emulated[0].values = lambda index: values(index) | {"firmware": "2.4", "serial": "SN-0017"}
        await b.start()
        device = b.fleet.connectors[0].device
        assert (device.firmware, device.serial) == ("2.4", "SN-0017")
