"""Meters that publish in a layout, unit and sign of their own."""

import pytest

from controller.fleet.interfaces import SiteReading
from drivers.mqtt.settings import MqttSiteMeter
from fleetreserve.config import SiteSettings
from simulators.emulators.mqtt import _site_message
from tests.controller.rig import Rig
from tests.controller.sites.rig import hungry
from tests.drivers.mqtt.test_devices import Desk

PLAIN = {"driver": "mqtt", "topic": "m", "timestamps": False}
PHASES = {"current_fields": ["i.0", "i.1", "i.2"], "phase_power_fields": ["p.0", "p.1", "p.2"]}


@pytest.mark.parametrize(
    ("keys", "body", "hz"),
    [
        ({"field": "ENERGY.Frequency.0"}, {"ENERGY": {"Frequency": [49.98, 0, 0]}}, 49.98),
        ({"field": "1.hz"}, [{"hz": 0}, {"hz": 50.01}], 50.01),
        ({"field": "f.0"}, {"f": {"0": 50.02}}, 50.02),
        ({"scale": 0.001}, 49_950, 49.95),
        ({"field": "f.3"}, {"f": [50, 50, 50]}, None),
        ({"field": "f.-1"}, {"f": [50]}, None),
    ],
)
def test_a_frequency_is_found_in_lists_and_scaled(keys, body, hz):
    desk = Desk()
    meter = desk.meter(timestamps=False, **keys)
    desk.deliver("m", body)
    assert (meter.latest() and meter.latest().value) == pytest.approx(hz)


@pytest.mark.parametrize(
    ("keys", "body", "power_kw", "currents_a"),
    [
        ({"scale": 0.001}, -400, -0.4, None),
        ({"scale": 0.001, "reversed": True, "field": "value"}, {"value": -2500}, 2.5, None),
        ({"current_fields": ["a", "b", "c"]}, {"power_kw": 1, "a": 9, "b": -5, "c": 0}, 1, (9, -5, 0)),
        ({"scale": 0.001, **PHASES}, {"i": [10, 5, 0.1], "p": [2300, -1150, 0]}, 1.15, (10, -5, 0.1)),
        ({"reversed": True, **PHASES}, {"i": [10, 5, 0.1], "p": [-2.3, 1.15, 0]}, 1.15, (10, -5, 0.1)),
    ],
)
def test_a_site_meter_is_read_in_its_own_terms(keys, body, power_kw, currents_a):
    desk = Desk()
    meter = desk.devices.site_meter(MqttSiteMeter(**PLAIN, **keys), "s")
    desk.deliver("m", body)
    assert meter.latest()[:2] == (pytest.approx(power_kw), currents_a)


@pytest.mark.parametrize("keys", [{}, {"scale": 0.001, "reversed": True}, {"scale": 0.001, **PHASES}])
def test_the_emulated_meter_speaks_the_configured_layout(keys):
    desk, settings = Desk(), MqttSiteMeter(**PLAIN, **keys)
    meter = desk.devices.site_meter(settings, "s")
    desk.deliver("m", _site_message(settings, SiteReading(-2.3, (5, -10, -5), 0)))
    assert meter.latest()[:2] == (pytest.approx(-2.3), (5, -10, -5))


@pytest.mark.parametrize(("keys", "power_kw"), [({}, 12), ({"scale": 0.001}, 12.4)], ids=["unset", "set"])
def test_a_meter_in_watts_does_not_overload_its_site(keys, power_kw, caplog):
    desk, site = Desk(), SiteSettings(id="s", import_kw=12, meter=PLAIN | keys)
    meter = desk.devices.site_meter(site.bounded_meter(), "s")
    rig = Rig(hungry(2), 0, sites=[site.site(meter)])
    for _ in range(60):
        desk.deliver("m", 1000 * rig.bank.power_kw.sum() - 400)
        rig.step(50.0)
        desk.clock.advance(1)
        assert rig.bank.power_kw.sum() <= 12.4 + 1e-6
    assert rig.bank.power_kw.sum() == pytest.approx(power_kw)
    assert ("for watts set scale = 0.001" in caplog.text) == (not keys)


def test_a_glitch_is_skipped_but_a_wrong_scale_costs_the_meter_its_small_readings_too():
    desk = Desk()
    meter = desk.devices.site_meter(MqttSiteMeter(**PLAIN, max_kw=120), "s")

    def shown(*values):
        for value in values:
            desk.deliver("m", value)
        return meter.latest() and meter.latest().power_kw

    assert (shown(5, 6553.5), shown(6553.5, 8)) == (5, 8)
    assert (shown(-400, -400, -400), shown(-30)) == (None, None)
    desk.clock.advance(900)
    assert (shown(-30), desk.refused) == (-30, {"implausible": 6})


@pytest.mark.parametrize(
    ("limits", "keys", "max_kw"),
    [
        ({"import_kw": 12, "export_kw": 30}, {}, 300),
        ({"phase_a": 20}, {}, 138),
        ({"import_kw": 12}, {"max_kw": 900}, 900),
        ({"export_kw": 0}, {}, None),
    ],
)
def test_what_is_possible_follows_from_the_sites_limits(limits, keys, max_kw):
    assert SiteSettings(id="s", meter=PLAIN | keys, **limits).bounded_meter().max_kw == pytest.approx(max_kw)
