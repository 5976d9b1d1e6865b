import pytest

from controller.fleet.interfaces import ConnectorSpec
from drivers.ocpp.meter_values import read_meter_values

SPEC = ConnectorSpec(id="cp1", max_charge_kw=11)
IN, OUT, AMPS = "Power.Active.Import", "Power.Active.Export", "Current.Import"


def s(measurand, value, **labels):
    return {"measurand": measurand, "value": value, **labels}


def phases(measurand, *values, suffix=""):
    return [s(measurand, value, phase=f"L{n}{suffix}") for n, value in enumerate(values, 1)]


def read(*samples, **options):
    return read_meter_values([{"timestamp": "x", "sampledValue": list(samples)}], SPEC, **options)


@pytest.mark.parametrize(
    ("samples", "power_kw"),
    [
        ([s(IN, "7400")], 7.4),
        ([s(IN, "7.4", unit="kW")], 7.4),
        ([s(IN.lower(), " 7,4 ", unit="KW")], 7.4),
        ([s(IN, 7.4, unitOfMeasure={"unit": "W", "multiplier": 3})], 7.4),
        ([s(IN, 74, unitOfMeasure={"unit": "kW", "multiplier": -1})], 7.4),
        ([s(IN, 74, unitOfMeasure={"multiplier": 2})], 7.4),
        ([s(IN, 7400, unitOfMeasure={"unit": "Wh"})], 7.4),
        ([s(IN, 0), s(OUT, 5000)], -5),
        ([s(OUT, -5000)], -5),
        ([s(IN, -5000), s(OUT, 5000)], -5),
        (phases(IN, 1000, 2000, 3000), 6),
        (phases(IN, 1000, 2000, 3000, suffix="-N"), 6),
        ([*phases(IN, 1000, 2000, 3000), s(IN, 6100), s(IN, 50, phase="N")], 6.1),
        ([*phases(IN, 1000, 2000, 3000), s(IN, 0)], 6),
        ([*phases(IN, 1000, 0), *phases(OUT, 0, 3000)], -2),
        ([s(IN, 7000, location="Outlet"), s(IN, 7500, location="Inlet")], 7),
        ([s(IN, 7500, location="Inlet")], 7.5),
        ([s(IN, 7500, location="Inlet"), s(OUT, 7000, location="EV"), s(IN, 7000)], 7),
        ([s(IN, 90_000, location="Upstream")], None),
        ([s(IN, 3000, context="Sample.Periodic"), s(IN, 0, context="Transaction.Begin")], 3),
        ([s(IN, 3000, context="Sample.Clock")], 3),
        ([s(IN, "1234", format="SignedData")], None),
        ([s("Power.Offered", 11000), s("Power.Reactive.Import", 300), s("Power.Active.Setpoint", 9)], None),
        *(([s(IN, value)], None) for value in ("", "NaN", "inf", None, True, [1], 1e300)),
        ([s(IN, 1, unitOfMeasure={"multiplier": 9999})], None),
        ([s(IN, 1, unit="var")], None),
        ([s([IN], 1), "junk", s(IN, 2000)], 2),
    ],
)
def test_power(samples, power_kw):
    assert read(*samples).power_kw == pytest.approx(power_kw)


def test_a_profile_may_prefer_the_grid_side():
    assert read(s(IN, 7000), s(IN, 7500, location="Inlet"), location="Inlet").power_kw == 7.5


@pytest.mark.parametrize(
    ("samples", "power_kw", "currents_a"),
    [
        (phases(AMPS, 10, 10, 10), 6.9, (10, 10, 10)),
        ([*phases(AMPS, 16), s(AMPS, 16, phase="N")], 3.68, (16, 0, 0)),
        ([*phases(AMPS, 10, 10), *phases("Voltage", 240, 220, suffix="-N")], 4.6, (10, 10, 0)),
        ([*phases(AMPS, 10), s("Voltage", 415.69219, phase="L1-L2")], 2.4, (10, 0, 0)),
        ([*phases(AMPS, 10), s("Power.Factor", 0.5)], 1.15, (10, 0, 0)),
        (phases("Current.Export", 10, 10, 10), -6.9, (10, 10, 10)),
        ([s(AMPS, 10)], 6.9, (10, 10, 10)),
        ([s(AMPS, 25), s("Voltage", 380)], 9.5, None),
        ([s("Current.Offered", 16)], None, None),
    ],
)
def test_currents(samples, power_kw, currents_a):
    readings = read(*samples)
    assert (readings.power_from_currents_kw, readings.currents_a) == (pytest.approx(power_kw), currents_a)


@pytest.mark.parametrize(
    ("sample", "soc"),
    [
        (s("SoC", "55", unit="Percent", location="EV"), 0.55),
        (s("SoC", 555, unitOfMeasure={"multiplier": -1}), 0.555),
        (s("Display.PresentSOC", 100), 1),
        (s("SoC", 0), None),
        (s("SoC", 255), None),
        (s("SoC", 55, unit="V"), None),
    ],
)
def test_soc(sample, soc):
    assert read(sample).soc == pytest.approx(soc)


def test_the_default_measurand_is_the_import_register_in_wh():
    assert read({"value": "1500"}).energy_kwh == read({"value": "1.5", "unit": "kWh"}).energy_kwh == 1.5


def test_the_newest_instant_wins_whatever_the_order():
    entries = [
        {"timestamp": "2026-01-01T12:00:05Z", "sampledValue": [s(OUT, 3000)]},
        {"timestamp": "2026-01-01T13:00:00+01:00", "sampledValue": [s(IN, 9000), s("SoC", 50)]},
        {"timestamp": "2026-01-01T12:00:05Z", "sampledValue": [s(IN, 500)]},
        {"timestamp": "2026-01-01T12:00:09Z", "sampledValue": []},
    ]
    readings = read_meter_values(entries, SPEC)
    assert (readings.power_kw, readings.soc) == (-2.5, 0.5)
