import codecs
from collections import Counter

import pytest

from controller.errors import InputError
from controller.reserve.products import PRODUCTS
from drivers.config.base import parse_settings
from drivers.modbus.bus import Endpoint, Link
from drivers.modbus.catalogue import SHIPPED, load_profile, profile_files
from drivers.modbus.driver import check
from drivers.modbus.settings import ModbusMeter, ModbusSiteMeter
from drivers.modbus.unit import ForbiddenWriteError, Unit
from tests.drivers.modbus.bench import charger, link, quasar

FCR = PRODUCTS["fcr-ce"]


def meter(profile="eastron-sdm630", kind=ModbusMeter, **keys):
    return kind(**link(profile=profile, **keys))


def site(profile="eastron-sdm630", **keys):
    return meter(profile, ModbusSiteMeter, **keys)


@pytest.mark.parametrize(
    ("chargers", "meters", "sites", "cause"),
    [
        ([charger("walbox-quasar")], [], [], "charger 'cp': unknown .* did you mean wallbox-quasar"),
        ([charger("../modbus/wallbox-quasar")], [], [], "unknown Modbus profile"),
        ([charger("eastron-sdm630")], [], [], "not a charger"),
        ([], [meter("keba-p30")], [], "describes a charger, not a frequency meter"),
        ([], [], [site("sunspec-701")], "not a site meter"),
        ([], [meter("gavazzi-em340")], [], "steps of 100 mHz, and the product needs 10 mHz"),
        (
            [quasar(port=1), quasar(port=1, id="b")],
            [],
            [],
            "'b': unit 1 at 127.0.0.1:1 is already charger 'cp'",
        ),
        ([quasar(port=1)], [meter(port=1)], [], "is already meter"),
        ([], [meter(port=1), meter(port=1)], [], "is already meter"),
        ([charger("alfen-eve", port=1, connectors=2)], [meter(port=1, unit=2)], [], "unit 2"),
        ([charger("keba-p30", max_discharge_kw=3)], [], [], "can only charge"),
        ([charger("ambibox-ambicharge", max_discharge_kw=3)], [], [], "discharge_without_watchdog"),
        ([quasar(connectors=2)], [], [], "has at most 1"),
        ([charger("alfen-eve", first_connector=3)], [], [], "has at most 2"),
        ([charger("alfen-eve", min_interval_s=20)], [], [], "would expire"),
        ([charger("keba-p30", serial="tty")], [], [], "unit: 255 is outside 1 to 247"),
        ([], [meter(serial="tty", unit=0)], [], "unit: 0 is outside"),
        ([], [meter(serial="tty"), meter(serial="tty", unit=2, baud=19200)], [], "not its line settings"),
    ],
)
def test_refused(chargers, meters, sites, cause):
    with pytest.raises(InputError, match=cause):
        check(chargers, meters, sites, FCR)


def test_accepted():
    chargers = [
        charger("ambibox-ambicharge", max_discharge_kw=3, discharge_without_watchdog=True),
        charger("Wallbox-Quasar", id="b", port=1, unit=2),
    ]
    check(chargers, [meter(port=1), meter("siemens-pac1600")], [site(port=1), site("gavazzi-em24")], FCR)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "either host"),
        ({"host": "a", "serial": "b"}, "either host"),
        ({"host": "10.0.0.1:502"}, "the port goes in port"),
        ({"host": "a", "baud": 19200}, "go with serial"),
        ({"serial": "a", "port": 502}, "port goes with host"),
    ],
)
def test_link_keys(keys, cause):
    with pytest.raises(InputError, match=cause):
        parse_settings(ModbusMeter, {"driver": "modbus", "profile": "x"} | keys, source="fleet.toml")


@pytest.mark.parametrize("name", profile_files())
def test_a_shipped_profile_says_how_far_it_is_confirmed(name):
    profile = load_profile(name)
    assert "status = " in profile_files()[name].read_text()
    assert len(profile.sources) >= {"cross-checked": 2, "one-source": 1, "unconfirmed": 0}[profile.status]
    assert profile.unconfirmed or profile.status != "unconfirmed"


@pytest.mark.parametrize(
    ("name", "value"),
    [("action", 4), ("action", 3), ("state", 1), ("setpoint_kw", -7.5), ("watchdog_s", 1e6)],
)
async def test_only_declared_values_are_written(name, value):
    settings, profile = quasar(), load_profile("wallbox-quasar")
    unit = Unit(Link(Endpoint.of(settings, profile), Counter()), settings, profile)
    await unit.locate()
    with pytest.raises(ForbiddenWriteError):
        await unit.write(name, value)
    assert not unit.link.counters


async def test_a_passive_unit_writes_not_even_a_declared_value():
    settings, profile = quasar(), load_profile("wallbox-quasar")
    unit = Unit(Link(Endpoint.of(settings, profile), Counter()), settings, profile, passive=True)
    await unit.locate()
    with pytest.raises(ForbiddenWriteError):
        await unit.write("setpoint_kw", 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("charger.start.action = 4", "charger.start.action: 4 is not declared writable"),
        ("charger.startup.state = 1", "not declared writable"),
        ("charger.release.nonesuch = 1", "not declared writable"),
        ("charger.states.faulted.nonesuch = [1]", "'nonesuch' is not a register"),
        ("charger.states.error_registers = ['nonesuch']", "'nonesuch' is not a register"),
        ("registers.recoverable_errors = { type = 'string', words = 2 }", "must be a number"),
        ("charger.states.standby.state = [4]", "charger.wake: is required"),
        ("charger.wake.action = 3", "charger.wake.action: 3 is not declared writable"),
        ("charger.watchdog.safe_current_register = 'nonesuch'", "'nonesuch' is not a register"),
        ("charger.watchdog.safe_current_register = 'action'", "must be readable"),
        ("charger.discharge = false", "writable below zero"),
        ("charger.connectors = 2", "stride"),
        ("charger.watchdog.fixed_s = 10", "either fixed_s or"),
        ("registers.setpoint_kw.writable.max = 40", "40 does not fit int16"),
        ("registers.setpoint_kw.writable = [1]", "needs writable"),
        ("registers.setpoint_kw.table = 'input'", "holding table"),
        ("registers.soc.scale = 0", "scale cannot be 0"),
        ("registers.soc.scale = nan", "registers.soc.scale"),
        ("registers.soc.adress = 1", "did you mean address"),
        ("registers.soc.type = 'string'", "needs words"),
        ("registers.soc.scale_factor = 'soc'", "not another register"),
        ("registers.soc.scale_factor = 'power_kw'", "plain int16"),
        ("registers.soc = { address = 65535, type = 'int32' }", "beyond address 65535"),
        ("registers.l1_a.address = 1", "all of l1_a"),
        ("registers.power_kw.slow = true", "read with every poll"),
        ("registers.state.readback = false", "must be readable"),
        ("registers = 1", "registers"),
        ("port = ", "not valid TOML"),
    ],
)
def test_a_bad_profile_is_refused_with_file_place_and_cause(text, cause, tmp_path):
    (tmp_path / "mine.toml").write_text(f"extends = 'wallbox-quasar'\n{text}\n")
    with pytest.raises(InputError, match=f"mine.toml: .*{cause}"):
        load_profile("mine", tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "vendor: is required"),
        (b"\x89PNG\r\n\xff", "not UTF-8"),
        (b"extends = 'mine'", "not a shipped profile"),
        (
            b"extends = 'eastron-sdm630'\nregisters.reset = { address = 1, writable = [1] }",
            "nothing on a meter",
        ),
        (b"vendor = 'a'\nmodel = 'b'\nregisters.hz.address = 1", "a meter needs frequency_hz"),
    ],
)
def test_a_file_that_is_no_profile(content, cause, tmp_path):
    (tmp_path / "mine.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_profile("mine", tmp_path)


def test_a_users_folder_adds_and_replaces_profiles(tmp_path):
    text = (SHIPPED / "eastron-sdm630.toml").read_text().replace("\n", "\r\n")
    (tmp_path / "modbus").mkdir()
    (tmp_path / "modbus" / "Mine.TOML").write_bytes(codecs.BOM_UTF16_LE + text.encode("utf-16-le"))
    (tmp_path / "._mine.toml").write_bytes(b"\0\5\26\7")
    (tmp_path / "fleet.toml").write_text("[service]\n")
    (tmp_path / "wallbox-quasar.toml").write_text("extends = 'wallbox-quasar'\ncharger.delay_s = 4.5\n")
    assert profile_files(tmp_path).keys() - profile_files().keys() == {"mine"}
    assert load_profile("mine", tmp_path) == load_profile("eastron-sdm630")
    changed = load_profile("wallbox-quasar", tmp_path)
    assert (changed.charger.delay_s, changed.charger.discharge, changed.status) == (4.5, True, "unconfirmed")
    with pytest.raises(InputError, match="not a folder"):
        profile_files(tmp_path / "nonesuch")


def test_a_users_own_plug_register_and_stop_command_hold_on_top_of_sunspec(tmp_path):
    (tmp_path / "mine.toml").write_text("""
        extends = "sunspec-der"
        registers.plug = { model = 64001, address = 2 }
        registers.operation.writable = [0, 1]
        charger.stop.operation = 0
        charger.states.unplugged.plug = [0]
    """)
    states = load_profile("mine", tmp_path).charger.states
    assert states.status({"plug": 0, "connected": 0, "state": 0}) == "unplugged"
