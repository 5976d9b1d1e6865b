"""Every shipped profile against register contents written out from its sources, not from our emulator."""

import asyncio
import struct
from contextlib import asynccontextmanager

import pytest

from controller.clock import SystemClock
from controller.fleet.table import Fleet
from drivers.modbus.driver import ModbusDevices
from drivers.modbus.settings import ModbusMeter, ModbusSiteMeter
from tests.drivers.modbus.bench import POLL_S, charger, link, shipped, unhurried
from tests.drivers.modbus.scripted import Memory, mbap, serving
from tests.support import until

# 49.98 Hz (Gavazzi: 49.9) and 10, 20 and 5 A, with L2 exporting: 2300 - 4600 + 1150 = -1150 W.
HZ, AMPS, WATTS, TOTAL = "4247eb85", "41200000 41a00000 40a00000", "450fc000 c58fc000 448fc000", "c48fc000"
COMMON = {40000: "53756e53 0001 0042", 40004: "41636d65", 40020: "5632", 40044: "312e3000"}
JANITZA = (3, {19050: HZ, 19012: AMPS, 19020: WATTS, 19026: TOTAL})
UMG_604 = (3, {1439: HZ, 1325: AMPS, 1333: WATTS, 1369: TOTAL})
GAVAZZI = {12: "27100000 4e200000 13880000", 18: "59d80000 4c50ffff 2cec0000", 40: "d314ffff"}
SUNSPEC_203 = COMMON | {
    40070: "00cb 0069",
    40073: "03e8 07d0 01f4 fffe",
    40086: "1386 fffe ff8d 00e6 fe34 0073 0001",
    40177: "ffff 0000",
}
METERS = {
    "eastron-sdm630": (4, {70: HZ, 6: AMPS, 12: WATTS, 52: TOTAL}),
    "janitza-umg96rm": JANITZA,
    "janitza-umg806": JANITZA,
    "janitza-umg104": UMG_604,
    "janitza-umg604": UMG_604,
    "janitza-umg511": (3, {3995: HZ, 3853: AMPS, 3861: WATTS, 3925: TOTAL}),
    "siemens-pac2200": (3, {55: HZ, 13: AMPS, 25: WATTS, 65: TOTAL}),
    "siemens-pac1600": (
        3,
        {49: "00001386", 7: "000186a0 00030d40 0000c350", 19: "00038270 fff8fb20 0001c138", 57: "fffe3ec8"},
    ),
    "gavazzi-em24": (4, GAVAZZI | {55: "01f3"}),
    "gavazzi-em24-e1": (4, GAVAZZI | {51: "01f3"}),
    "gavazzi-em340": (4, GAVAZZI | {51: "01f3"}),
    "deif-mtr2": (
        4,
        {49: "fd00c33c", 76: "fd002710 fd004e20 fd001388", 90: "00fffb82 000008fc 00ffee08 0000047e"},
    ),
    "sunspec-203": (3, SUNSPEC_203),
    "sunspec-213": (
        3,
        COMMON | {40070: "00d5 007c", 40074: AMPS, 40096: HZ + TOTAL, 40100: WATTS, 40196: "ffff 0000"},
    ),
    "sunspec-701": (3, COMMON | {40070: "02bd 0099", 40087: "0000c33c", 40185: "fffd", 40225: "ffff 0000"}),
}
SUNSPEC_DER = COMMON | {
    40070: "02bd 0099 0002 0001 0003 0001",
    40080: "fe0c",  # -500 × 10 W: absorbing
    40186: "0001",
    40225: "02be 0032",
    40235: "1b58 1b58",
    40270: "0000",
    40277: "02c0 0041",
    40299: "0000 0000 00000000 00000000 0000 0000 0000 00000000",
    40332: "0001",
    40344: "02c9 0007 0302 0000 0226 0000 0000 0002 ffff",
    40353: "ffff 0000",
}
# Profile: read function, contents that mean 5 kW charging at SOC 0.55, a command, and the write it must give.
CHARGERS = {
    "wallbox-quasar": (
        3,
        {81: "0000 0001 0000", 88: "0000", 260: "0000", 514: "1ce8", 526: "1388", 537: "0001 0037"},
        -4.2,
        (1, 6, 260, "ef98"),
    ),
    "evtec-bidipro": (
        3,
        {
            26: b"EVTEC crema ".hex(),
            42: "00000000",
            100: "00000007 00000000 00000003",
            110: "459c4000 00000226",
        }
        | {122: "c61c4000", 130: "00000000", 186: "00000000"},
        -4.2,
        (1, 16, 186, "ffffef98"),
    ),
    "ambibox-ambicharge": (
        4,
        {4018: "00001388", 4054: "425c0000", 4082: "00000005 00000001"},
        4.2,
        (1, 16, 3000, "ffffef98"),
    ),
    "sigenergy-evdc": (4, {31502: "00001388 0226", 31513: "0003"}, 4.2, (1, 16, 41002, "00001068")),
    "sunspec-der": (3, SUNSPEC_DER, -4.2, (1, 16, 40301, "000001a4")),
    "alfen-eve": (
        3,
        {320: "40e80000 7fc00000 7fc00000", 344: "459c4000", 1201: "4332"},
        6.9,
        (1, 16, 1210, "41200000"),
    ),
    "keba-p30": (
        3,
        {
            1000: "00000003",
            1004: "00000007",
            1008: "00001c4e" * 3,
            1020: "004c4b40",
            1600: "000027a0 0000001e",
        },
        6.9,
        (255, 6, 5004, "2710"),
    ),
    "abb-terra-ac": (
        3,
        {0x400C: "0000 8400", 0x401C: "00001388", 0x4020: "001e", 0x4024: "000a"},
        6.9,
        (1, 16, 0x4100, "00002710"),
    ),
}


@asynccontextmanager
async def driving(memory, profile_dir=None):
    async with serving(memory) as port:
        fleet = Fleet(SystemClock())
        driver = ModbusDevices(fleet, profile_dir, POLL_S)
        await driver.start()
        try:
            yield port, fleet, driver
        finally:
            await driver.stop()


def test_no_shipped_profile_is_left_out():
    assert METERS.keys() == {*shipped("frequency"), *shipped("site")}
    assert CHARGERS.keys() == set(shipped("charger"))


@pytest.mark.parametrize("name", METERS)
async def test_meter(name):
    memory = Memory(*METERS[name])
    async with driving(memory) as (port, _, driver):
        meter = driver.frequency_meter(ModbusMeter(**link(profile=name, port=port)), resolution_hz=0.1)
        assert (await until(meter.latest)).value == pytest.approx(
            49.9 if "gavazzi" in name else 49.98, abs=1e-5
        )
        if name in shipped("site"):
            reading = await until(driver.site_meter(ModbusSiteMeter(**link(profile=name, port=port))).latest)
            assert (reading.power_kw, reading.currents_a) == (-1.15, (10, -20, 5))
    assert not memory.writes


@pytest.mark.parametrize("name", CHARGERS)
async def test_charger(name, tmp_path):
    function, contents, power_kw, write = CHARGERS[name]
    memory = Memory(function, contents)
    async with driving(memory, unhurried(tmp_path, name)) as (port, fleet, driver):
        settings = charger(name, port=port, max_discharge_kw=7 * (power_kw < 0))
        (connector,) = fleet.configure(settings.specs())
        driver.configure([settings])
        await until(lambda: fleet.plugged[0])
        assert (fleet.power_kw[0], fleet.faulted[0], fleet.max_charge_kw[0]) == (5, False, 7)
        assert fleet.soc[0] == 0.55 or name in ("alfen-eve", "keba-p30", "abb-terra-ac")
        connector.actuator.set_power(power_kw)
        await until(lambda: write in memory.writes)


async def test_sunspec_tells_the_device_and_the_step_and_arms_the_reversion():
    memory = Memory(3, SUNSPEC_DER)
    async with driving(memory) as (port, fleet, driver):
        settings = charger("sunspec-der", port=port, max_discharge_kw=7, fallback_kw=2)
        (connector,) = fleet.configure(settings.specs())
        driver.configure([settings])
        await until(lambda: fleet.plugged[0])
        device = connector.device
        assert (device.vendor, device.model, device.firmware, device.step_kw) == ("Acme", "V2", "1.0", 0.01)
        assert fleet.capacity_kwh[0] == 77
        assert [write[2:] for write in memory.writes] == [
            (40300, "0001"),
            (40307, "0001"),
            (40303, "ffffff38"),  # -200 × 10 W: charging
            (40308, "0000001e"),
        ]
        assert any(40080 in span and 40186 in span for span in memory.reads)
        assert (await driver.inspect("cp"))["sunspec_models"] == [1, 701, 702, 704, 713]


@pytest.mark.parametrize("changes", [{104: "00000001"}, {122: "00000000"}, {122: "44fa0000"}])
async def test_an_evtec_session_that_offers_no_discharge_gets_none(changes):
    memory = Memory(3, CHARGERS["evtec-bidipro"][1])
    async with driving(memory) as (port, fleet, driver):
        settings = charger("evtec-bidipro", port=port, max_discharge_kw=7)
        fleet.configure(settings.specs())
        driver.configure([settings])
        await until(lambda: fleet.plugged[0] and fleet.max_discharge_kw[0] == 7)
        memory.put(changes)
        await until(lambda: fleet.max_discharge_kw[0] == 0)


@pytest.mark.parametrize(
    ("base", "end"), [(40000, {}), (40000, {40177: "0000 0000"}), (50000, {40177: "ffff 0000"}), (0, {})]
)
async def test_sunspec_is_found_at_every_base_however_its_chain_ends(base, end):
    contents = {address: text for address, text in SUNSPEC_203.items() if address != 40177} | end
    async with driving(Memory(3, {at - 40000 + base: text for at, text in contents.items()})) as (
        port,
        _,
        driver,
    ):
        meter = driver.frequency_meter(ModbusMeter(**link(profile="sunspec-203", port=port)))
        assert (await until(meter.latest)).value == 49.98


async def test_a_sunspec_scale_factor_may_change_at_any_time():
    memory = Memory(3, SUNSPEC_203)
    async with driving(memory) as (port, _, driver):
        meter = driver.site_meter(ModbusSiteMeter(**link(profile="sunspec-203", port=port, reversed=True)))
        assert (await until(meter.latest))[:2] == (1.15, (-10, 20, -5))
        memory.put({40088: "fb50", 40092: "0000"})
        await until(lambda: meter.latest().power_kw != 1.15)
        assert meter.latest().power_kw == 1.2


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("sunspec-203", {40086: "01f4 ffff"}, "its step of 100 mHz is too coarse"),
        ("sunspec-203", {40086: "8000"}, "reports no frequency"),
        ("sunspec-203", {40087: "8000"}, "reports no frequency"),
        ("sunspec-203", {40000: "0000"}, "no SunSpec marker"),
        ("sunspec-213", {}, "needs SunSpec model 213; the device has 1, 203"),
        ("eastron-sdm630", {}, "function 4 at address 70: illegal address"),
    ],
)
async def test_an_unfit_meter_gives_no_reading_and_says_why_once(name, changes, cause, caplog):
    memory = Memory(3, SUNSPEC_203)
    memory.put(changes)
    async with driving(memory) as (port, _, driver):
        meter = driver.frequency_meter(ModbusMeter(**link(profile=name, port=port)))
        await until(lambda: cause in caplog.text)
        await asyncio.sleep(3 * POLL_S)
        assert meter.latest() is None
        assert caplog.text.count(cause) == 1


async def test_a_quasar_that_refuses_unlisted_registers_is_read_around_them():
    memory = Memory(*CHARGERS["wallbox-quasar"][:2])
    memory.put({539: "0000" * 4})

    async def strictly(writer, request):
        transaction, unit, function, start, count = struct.unpack_from(">H4xBBHH", request)
        if function == 3 and not memory.words.keys() >= {*range(start, start + count)}:
            writer.write(mbap(transaction, unit, b"\x83\x02"))
        else:
            await memory(writer, request)

    async with driving(strictly) as (port, fleet, driver):
        fleet.configure((settings := charger(port=port)).specs())
        driver.configure([settings])
        await until(lambda: fleet.online[0])
        assert (fleet.power_kw[0], fleet.soc[0]) == pytest.approx((5, 0.55))


async def test_a_car_on_one_phase_gets_the_amps_for_its_power():
    memory = Memory(3, {320: "41800000 00000000 00000000", 344: "45660000", 1201: "4332"})  # 16 A, 3680 W
    async with driving(memory) as (port, fleet, driver):
        fleet.configure((settings := charger("alfen-eve", port=port, max_charge_kw=11.04)).specs())
        driver.configure([settings])
        await until(lambda: fleet.power_kw[0] > 0)
        assert (fleet.min_charge_kw[0], fleet.max_charge_kw[0]) == pytest.approx((1.38, 3.68))
        fleet.connectors[0].actuator.set_power(2.3)
        await until(lambda: (1, 16, 1210, "41200000") in memory.writes)


@pytest.mark.parametrize(
    ("name", "changes", "faulted"),
    [
        *(("wallbox-quasar", {address: "0001"}, True) for address in (539, 540, 541, 542)),
        ("evtec-bidipro", {154: "0000008000000000"}, True),
        ("evtec-bidipro", {154: "0000000000000001"}, True),
        ("abb-terra-ac", {0x4008: "00000080"}, True),
        ("abb-terra-ac", {0x4008: "00004006"}, True),
        ("abb-terra-ac", {0x4008: "00004000"}, False),
    ],
)
async def test_any_bit_of_an_error_register_is_a_fault(name, changes, faulted):
    memory = Memory(*CHARGERS[name][:2])
    memory.put(changes)
    async with driving(memory) as (port, fleet, driver):
        fleet.configure((settings := charger(name, port=port)).specs())
        driver.configure([settings])
        await until(lambda: fleet.online[0])
        assert fleet.faulted[0] == faulted


@pytest.mark.parametrize(
    ("state", "control", "operation"),
    [("0000 0000", "0000", "0001"), ("0007 0000", "0000", "0003"), ("0003 0001", "0001", None)],
    ids=["off", "standby", "local"],
)
async def test_sunspec_is_started_as_models_701_and_715_say(state, control, operation):
    memory = Memory(3, SUNSPEC_DER)
    memory.put({40074: state, 40353: f"02cb 0007 {control}" + "0000" * 6 + "ffff 0000"})
    async with driving(memory) as (port, fleet, driver):
        (connector,) = fleet.configure((settings := charger("sunspec-der", port=port)).specs())
        driver.configure([settings])
        await until(lambda: fleet.online[0])
        assert (fleet.plugged[0], fleet.faulted[0]) == (True, operation is None)
        if operation:
            connector.actuator.set_power(3)
            assert await until(lambda: [data for *_, at, data in memory.writes if at == 40361]) == [operation]


async def test_the_alfens_presets_are_read_from_1208_and_1212():
    memory = Memory(*CHARGERS["alfen-eve"][:2])
    memory.put({1208: "0000012c", 1212: "41000000"})  # 300 s, 8 A
    async with driving(memory) as (port, fleet, driver):
        (connector,) = fleet.configure((settings := charger("alfen-eve", port=port)).specs())
        driver.configure([settings])
        connector.actuator.set_power(6.9)
        await until(lambda: 300 <= fleet.hold_s[0] < 400)
        assert connector.device.fallback_kw == pytest.approx(5.52)
