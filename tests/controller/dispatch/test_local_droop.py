from dataclasses import replace

import numpy as np
import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from controller.reserve.products import PRODUCTS
from controller.sites.site import Site
from tests.controller.rig import Rig, car, response_kw


class Station:
    """Follows a curve by the grid's true frequency."""

    def __init__(self, rig, row):
        self.rig, self.row, self.curve, self.curves, self.setpoints = rig, row, None, [], []
        connector = rig.fleet.connectors[row]
        connector.actuator = self
        connector.set_device(replace(connector.device, local_droop=True))

    def set_power(self, power_kw):
        self.curve = None
        self.setpoints.append(power_kw)
        self.rig.chargers.command(self.row, power_kw)

    def set_curve(self, baseline_kw, points):
        self.curve = (baseline_kw, points)
        self.curves.append(self.curve)

    def follow(self, frequency_hz):
        if self.curve:
            self.rig.chargers.command(
                self.row, self.curve[0] + np.interp(frequency_hz, *np.array(self.curve[1]).T)
            )


def run(rig, stations, frequencies_hz):
    ticks = []
    for rig.dials[0].value in frequencies_hz:
        rig.controller.write(tick := rig.controller.tick(rig.inputs))
        for station in stations:
            station.follow(rig.dials[0].value or 50)
        rig.coast()
        ticks.append(tick)
    return ticks


def test_stations_get_curves_in_merit_order_and_no_setpoints():
    product = replace(PRODUCTS["fcr-ce"], deadband_hz=0.01)
    rig = Rig([car(0.4), car(0.7)], 10, product=product, local_droop=True)
    empty, full = stations = [Station(rig, 0), Station(rig, 1)]
    ticks = run(rig, stations, [50 + 0.09 * np.sin(s / 4) for s in range(35)])
    assert response_kw(ticks[1:]) == pytest.approx([tick.p_reg_kw for tick in ticks[:-1]], abs=0.01)
    assert empty.curve == (
        0,
        ((49.8, 0), (49.989, 0), (49.99, 0), (50, 0), (50.01, 0), (50.011, 0.55), (50.2, 10)),
    )
    assert full.curve[1][0] == (49.8, -10)
    assert (empty.setpoints, empty.curves) == ([], [empty.curve] * 4)


def test_other_chargers_deliver_what_the_curves_leave_and_no_more():
    rig = Rig([car(0.7), car(0.6), car(0.5)], 20, local_droop=True)
    tick = run(rig, [Station(rig, 2)], [49.9] * 3)[-1]
    assert list(tick.powers_kw) == pytest.approx([-4.5, 0, -5.5])


def test_a_station_that_ignores_its_curve_loses_its_share():
    rig = Rig([car(0.7), car(0.6)], 10, local_droop=True)
    rig.chargers.inject(0, "stuck")
    stations = [Station(rig, 0), Station(rig, 1)]
    tick = run(rig, stations, [49.8] * 25)[-1]
    assert (State(tick.states[0]), stations[0].curve) == (State.NOT_FOLLOWING, None)
    assert (stations[1].curve[1][0], tick.power_kw) == ((49.8, -10), pytest.approx(-10))


@pytest.mark.parametrize("cause", ["paused", "stopped", "no meter"])
def test_curves_are_withdrawn_when_the_reserve_is_unavailable(cause):
    rig = Rig([car(0.7)], 5, local_droop=True)
    station = Station(rig, 0)
    run(rig, [station], [50.0] * 2)
    if cause != "no meter":
        rig.change(mode=cause)
    run(rig, [station], [None if cause == "no meter" else 50.0] * 6)
    assert (station.curve, station.setpoints) == (None, [0])


@pytest.mark.parametrize(("frequency_hz", "edge_soc"), [(49.8, 0.2), (50.2, 0.9)])
def test_a_curve_is_narrowed_before_it_takes_the_battery_out_of_its_window(frequency_hz, edge_soc):
    vehicle = {"capacity_kwh": 10, "target_soc": 0.2, "taper_soc": 0.99}
    rig = Rig([car(0.55, vehicle=vehicle)], 4, local_droop=True, headroom=1)
    station = Station(rig, 0)
    run(rig, [station], [50.0] * 2)
    rig.bank.soc[0] = edge_soc + (0.55 - edge_soc) / 10
    run(rig, [station], [frequency_hz] * 900)
    assert 0.2 <= rig.bank.soc[0] <= 0.9 and rig.bank.soc[0] == pytest.approx(edge_soc, abs=0.02)


@pytest.mark.parametrize(
    ("frequency_hz", "report"), [(49.8, Vehicle(max_discharge_kw=3)), (50.2, Vehicle(max_charge_kw=3))]
)
def test_a_curve_is_narrowed_at_once_when_the_car_lowers_its_limit(frequency_hz, report):
    rig = Rig([car(0.6)], 8, local_droop=True, headroom=1)
    station = Station(rig, 0)
    assert abs(run(rig, [station], [frequency_hz] * 3)[-1].power_kw) == pytest.approx(8)
    rig.fleet.connectors[0].set_vehicle(report)
    run(rig, [station], [frequency_hz])
    assert abs(rig.bank.power_kw[0]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        ({"site": "s"}, {"sites": [Site(id="s", import_kw=30)]}),
        ({"min_charge_kw": 1.4}, {}),
        ({"min_discharge_kw": 1.4}, {}),
        ({}, {"injected": True}),
    ],
    ids=["behind a site limit", "least charge", "least discharge", "injected frequency"],
)
def test_a_station_that_a_curve_would_mislead_gets_setpoints(spec, options):
    rig = Rig([car(0.6, **spec)], 8, local_droop=True, headroom=1, **options)
    station = Station(rig, 0)
    run(rig, [station], [49.9] * 3)
    assert (station.curves, station.setpoints[-1]) == ([], -4)


def test_a_lost_curve_is_sent_again_at_once():
    rig = Rig([car(0.6)], 8, local_droop=True)
    station = Station(rig, 0)
    run(rig, [station], [49.9] * 3)
    station.curve = None
    rig.fleet.connectors[0].resend()
    run(rig, [station], [49.9])
    assert station.curve == station.curves[0]
