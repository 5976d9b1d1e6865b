import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from drivers.telecontrol.names import NORDIC_SERVICES, PRESETS, READABLE, WRITABLE
from drivers.telecontrol.point import Point
from fleetreserve.service.devices import load_checked
from tests.fleetreserve.telecontrol.rig import AFRR, point, write_config
from tests.support import ROOT

MODBUS = 'modbus = "127.0.0.1:5502"\n'


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "telecontrol: give iec104 or modbus"),
        (
            'iec104 = "0.0.0.0:2404"',
            "iec104 = 0.0.0.0:2404 is not loopback: list the buyer's addresses in allow",
        ),
        ('modbus = "[::]:502"\nallow = []', "modbus = [::]:502 is not loopback"),
        (MODBUS + 'allow = ["scada.example"]', "allow[1]: 'scada.example' is not an IP address"),
        (MODBUS + 'allow = ["0.0.0.0/0"]', "allows everyone"),
        (MODBUS + 'allow = ["192.0.2.7/24"]', 'write "192.0.2.7" or "192.0.2.0/24"'),
        (MODBUS + 'iec104 = "127.0.0.1:5502"', "modbus: port 5502 is already that of telecontrol.iec104"),
        (MODBUS + "t2_s = 15", "t2_s must be less than t1_s"),
        (MODBUS + 'preset = "none"', "needs at least one"),
        (MODBUS + 'preset = "nordic"', "InsAcPow is a signal of the Nordic products, not of fcr-ce"),
        (
            MODBUS + point(2, read="alert"),
            "power_kw and alert both use address 2; choose another, or set preset",
        ),
        (MODBUS + point(9, read="alert", modbus_register=9), "both use Modbus register 9"),
        (MODBUS + point(9, read="alert") + point(9, write="enable"), "alert and enable both use address 9"),
        (MODBUS + point(40_000, read="alert"), "set its modbus_register"),
        (MODBUS + point(9), "point[1]: give either read or write"),
        (MODBUS + point(9, read="power"), "did you mean power_kw?"),
        (MODBUS + point(9, write="alert"), "write = 'alert' is unknown; choose one of signal"),
        (MODBUS + point(9, read="power_kw", max=3), "max does not go with read"),
        (MODBUS + point(9, read="power_kw", type="single"), "is for what is on or off"),
        (MODBUS + point(9, read="alert", sign=-1), "takes no scale"),
        (MODBUS + point(9, read="power_kw", scale=0), "point[1].scale"),
        (MODBUS + point(9, write="bid_kw"), "needs max"),
        (MODBUS + point(9, write="bid_kw", min=-1, max=9), "zero or more"),
        (MODBUS + point(9, write="bid_kw", min=10, max=9), "min is above max"),
        (MODBUS + point(9, write="signal", max=100), "use scale for percent"),
        (MODBUS + point(9, write="enable") + point(10, write="enable"), "at more than one point"),
        (
            MODBUS + point(9, write="signal") + point(10, write="signal_kw", max=9),
            "either signal or signal_kw",
        ),
        (MODBUS + point(9, write="signal"), 'only with [signal] driver = "telecontrol"'),
        (MODBUS + AFRR, 'needs a [[telecontrol.point]] with write = "signal"'),
        (MODBUS + point(9, write="fcr_d_up_kw", max=9), "are sold on top of fcr-n"),
        (
            MODBUS + point(9, write="bid_up_kw", max=9) + '[product]\nname = "fcr-n"',
            "use bid_kw: fcr-n is symmetric",
        ),
    ],
)
def test_a_faulty_table_is_refused_with_file_place_and_cause(tmp_path, table, message):
    with pytest.raises(InputError, match=f"fleet.toml: .*{re.escape(message)}"):
        load_checked(write_config(tmp_path, table, servers=""))


def test_a_gateway_may_be_read_but_not_written(tmp_path):
    text = (ROOT / "config/gateway.toml").read_text() + "\n[telecontrol]\n" + MODBUS
    (path := tmp_path / "gateway.toml").write_text(text)
    assert load_checked(path).telecontrol
    path.write_text(text + point(9, write="enable"))
    with pytest.raises(InputError, match="a gateway takes no writes"):
        load_checked(path)


def test_without_the_extra_modbus_works_and_iec104_says_what_to_install(tmp_path):
    script = (
        "import sys; sys.modules['hat'] = None\n"
        "from fleetreserve.cli import main\n"
        "for sys.argv[1:] in [['run', 'modbus/fleet.toml', '--duration', '0.1'], ['check', 'fleet.toml'],"
        " ['run', 'fleet.toml', '--duration', '0.1']]:\n"
        "    try: main()\n"
        "    except SystemExit as end: print('exit', end.code)\n"
    )
    (tmp_path / "modbus").mkdir()
    write_config(tmp_path / "modbus", servers='modbus = "127.0.0.1:0"\n', chargers=0)
    write_config(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )
    assert re.findall(r"exit (\w+)", done.stdout) == ["0", "2", "2"], done.stderr
    assert done.stderr.count("the extra fleetreserve[iec104]") == 2


@given(
    st.floats(-1e6, 1e6),
    st.sampled_from(["float", "int16", "uint16", "int32", "uint32", "normalized"]),
    st.sampled_from([0.001, 1, 1000]),
    st.sampled_from([1, -1]),
    st.sampled_from([0, 50]),
)
def test_a_value_comes_back_from_the_wire_or_is_marked_as_overflow(value, kind, scale, sign, offset):
    form = Point(address=1, read="power_kw", type=kind, scale=scale, sign=sign, offset=offset)
    raw, step = form.to_wire(value), {"float": 1e-6, "normalized": 2**-15}.get(kind, 0.5) * scale
    assert raw.overflow or form.from_wire(raw.number) == pytest.approx(value, abs=step + 1e-5, rel=1e-6)


def test_a_limit_can_be_reached_in_32_bits():
    assert Point(address=1, write="bid_kw", scale=1000, max=300).from_wire(0.30000001192092896) == 300


def test_the_example_loads_and_the_manual_has_every_name_and_address():
    pytest.importorskip("hat.drivers", reason="needs the extra iec104")
    assert load_checked(ROOT / "config/telecontrol.toml").telecontrol.written
    manual, suffix = (ROOT / "docs/telecontrol.md").read_text(), f"(?<=_)({'|'.join(NORDIC_SERVICES)})$"
    assert [name for name in (*READABLE, *WRITABLE) if f"`{re.sub(suffix, '', name)}`" not in manual] == []
    rows = re.findall(r"^\| ([\d, ]+) \| `(\w+)` \|", manual, re.MULTILINE)
    listed = {int(address): name for addresses, name in rows for address in addresses.split(",")}
    assert listed == {address: re.sub(suffix, "", name) for address, name in PRESETS["nordic"].items()}
