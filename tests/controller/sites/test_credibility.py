"""A site meter that cannot be right, and real sites that look like one."""

import logging
import random
from itertools import product
from logging.handlers import BufferingHandler
from unittest import mock

import pytest

from controller.fleet.interfaces import SiteReading
from controller.sites.site import Site
from tests.controller.rig import car, side_by_side
from tests.controller.sites.rig import hungry, sited

PACES = {"prompt": {}, "slow": {"delay_s": 3, "ramp_kw_per_s": 2}}
EACH_PACE = pytest.mark.parametrize("pace", PACES)
WRONG_METERS = [
    (-0.1, 1000, "scale"),
    (-0.02, 1000, "scale"),
    (0.1, 1000, "scale"),
    (3, 0.001, "scale"),
    (3, -1, "sign"),
    (0, -1, "sign"),
]
SOLAR_SITES = [(12, -8, 20), (0, -15, 15), (12, -100, 22)]
OVERLOADS_KW = [22, 40, 100]
SEEDS = range(4)


class Premises:
    """One site of a `Street`, and its meter, which shows `factor` times the true power."""

    def __init__(self, cars, load_kw=0, factor=1, **limits):
        self.cars, self.load_kw, self.factor, self.limits = cars, load_kw, factor, {"import_kw": 12} | limits
        self.id = self.rig = self.rows = None
        self.drawn_kw, self.stale = [], []
        """By tick: what its chargers drew, and whether its meter counted as silent."""

    def chargers_kw(self):
        return sum(self.rig.bank.power_kw[self.rows].tolist())

    def latest(self):
        return SiteReading(
            self.factor * (self.load_kw + self.chargers_kw()), None, self.rig.clock.monotonic()
        )


class Street(dict):
    """The `Premises` of each case of a test, which share one run."""

    def __init__(self, cases):
        super().__init__(cases)
        for number, each in enumerate(self.values()):
            each.id = f"s{number}"
        sites = [(Site(id=each.id, meter=each, **each.limits), each.cars) for each in self.values()]
        self._rig, all_rows = side_by_side(sites)
        for each, rows in zip(self.values(), all_rows, strict=True):
            each.rig, each.rows = self._rig, rows
        self._log = BufferingHandler(capacity=1_000_000)

    @property
    def warnings(self):
        return [record.getMessage() for record in self._log.buffer]

    def run(self, seconds, dt_s=1):
        with mock.patch.object(logging.root, "handlers", [self._log]):
            for _ in range(seconds // dt_s):
                stale = self._rig.step(50.0, dt_s).stale_site_meters
                for each in self.values():
                    each.drawn_kw.append(each.chargers_kw())
                    each.stale.append(each.id in stale)


def site(load_kw, factor=1, cars=None, bid_kw=0, **limits):
    """Its meter shows `building.factor` times the true power."""
    rig, building = sited(cars or hungry(2), bid_kw, **{"import_kw": 12} | limits)
    building.load_kw, building.factor = load_kw, factor
    building.latest = lambda: SiteReading(
        building.factor * (building.load_kw + rig.bank.power_kw.sum()), None, rig.clock.monotonic()
    )
    return rig, building


def drawn_kw(rig, seconds, frequency_hz=50.0):
    return [rig.step(frequency_hz) and rig.bank.power_kw.sum() for _ in range(seconds)]


@pytest.fixture(scope="module")
def wrong_meters():
    street = Street(
        ((load_kw, factor, pace), Premises(hungry(2, **PACES[pace]), load_kw, factor, other_load_kw=3))
        for (load_kw, factor, _), pace in product(WRONG_METERS, PACES)
    )
    street.run(120)
    street.run(1000, dt_s=5)
    return street


@EACH_PACE
@pytest.mark.parametrize(("load_kw", "factor", "remedy"), WRONG_METERS)
def test_a_wrong_meter_gives_no_room_counts_as_silent_and_is_named(
    wrong_meters, load_kw, factor, remedy, pace
):
    premises = wrong_meters[load_kw, factor, pace]
    drawn = premises.drawn_kw[:120]
    assert max(drawn) <= 12 + 1e-6
    assert drawn[-1] == pytest.approx(9)
    assert all(premises.stale[120:])
    (warning,) = (text for text in wrong_meters.warnings if f"site '{premises.id}' counts as silent" in text)
    assert f"check its {remedy}" in warning
    assert len(wrong_meters.warnings) == len(wrong_meters)


def test_currents_in_the_wrong_unit_are_found_too(caplog):
    rig, building = site(0)
    building.latest = lambda: SiteReading(0.3, (400, 500, 400), rig.clock.monotonic())
    assert rig.run(5, 50.0)[-1].stale_site_meters == ("s",)
    assert "check its scale" in caplog.text


def test_a_reversed_meter_makes_no_room_for_discharge():
    rig, _ = site(-3, -1, [car(0.7, site="s", fallback_kw=5)] * 2, 22, export_kw=5)
    assert min(drawn_kw(rig, 60, 49.8)) >= -5 - 1e-6


def test_a_wrong_reading_that_could_be_an_overload_is_obeyed_and_named(caplog):
    rig, _ = site(0.03, 1000)
    assert drawn_kw(rig, 60)[-1] == 0
    assert caplog.text.count("shows 30.0 kW of other load") == 1


@pytest.fixture(scope="module")
def solar_sites():
    street = Street(
        ((import_kw, load_kw, pace), Premises(hungry(2, **PACES[pace]), load_kw, import_kw=import_kw))
        for (import_kw, load_kw, _), pace in product(SOLAR_SITES, PACES)
    )
    street.run(91)
    return street


@EACH_PACE
@pytest.mark.parametrize(("import_kw", "load_kw", "power_kw"), SOLAR_SITES)
def test_solar_export_is_room(solar_sites, import_kw, load_kw, power_kw, pace):
    premises = solar_sites[import_kw, load_kw, pace]
    drawn = premises.drawn_kw[:90]
    assert max(drawn) == pytest.approx(power_kw) == drawn[-1]
    assert not premises.stale[90]


@pytest.mark.parametrize(("factor", "load_kw", "power_kw"), [(1, -8, 20), (-1, 0, 12)])
def test_chargers_that_rest_at_the_limit_are_dipped_to_try_the_meter(factor, load_kw, power_kw):
    rig, building = site(0)
    read, building.latest = building.latest, lambda: None
    drawn_kw(rig, 60)
    building.latest, building.factor, building.load_kw = read, factor, load_kw
    drawn = drawn_kw(rig, 120)
    assert max(drawn) == pytest.approx(power_kw) == drawn[-1]
    assert bool(rig.step().stale_site_meters) == (factor < 0)


@pytest.fixture(scope="module")
def overloads():
    """Five times over, a minute without other load and a minute with the overload."""
    street = Street(
        ((kw, pace), Premises(hungry(2, **PACES[pace]))) for kw, pace in product(OVERLOADS_KW, PACES)
    )
    for overloaded in [False, True] * 5:
        for (overload_kw, _), premises in street.items():
            premises.load_kw = overload_kw * overloaded
        street.run(60)
    return street


@EACH_PACE
@pytest.mark.parametrize("overload_kw", OVERLOADS_KW)
def test_a_real_overload_that_comes_and_goes_stops_the_cars_each_time(overloads, overload_kw, pace):
    drawn = overloads[overload_kw, pace].drawn_kw
    for begins_s in range(60, 600, 120):
        assert drawn[begins_s - 1] == pytest.approx(12)
        assert max(drawn[begins_s + 15 : begins_s + 60]) == 0
    assert not overloads.warnings


def test_a_glitch_of_a_proven_meter_gives_no_room_and_does_not_cost_the_meter():
    rig, building = site(4)
    assert drawn_kw(rig, 40)[-1] == pytest.approx(8)
    building.factor = -500
    glitch = drawn_kw(rig, 2)
    building.factor = 1
    assert max(glitch + drawn_kw(rig, 10)) <= 8 + 1e-6
    assert rig.step().stale_site_meters == ()


def restless_loads_kw(seed):
    dice, level_kw = random.Random(seed), 0.0
    while True:
        level_kw = dice.uniform(-20, 30) if dice.random() < 0.04 else level_kw
        yield level_kw + dice.gauss(0, 0.1 + 0.3 * seed)


@pytest.fixture(scope="module")
def restless_buildings():
    street = Street(
        (seed, Premises(hungry(4, delay_s=seed, ramp_kw_per_s=3), import_kw=25)) for seed in SEEDS
    )
    loads_kw = {seed: restless_loads_kw(seed) for seed in SEEDS}
    for _ in range(1500):
        for seed, premises in street.items():
            premises.load_kw = next(loads_kw[seed])
        street.run(1)
    return street


@pytest.mark.parametrize("seed", SEEDS)
def test_a_restless_building_with_passing_clouds_keeps_its_meter(restless_buildings, seed):
    assert restless_buildings[seed].stale == [False] * 1500


def test_what_a_wrong_meter_showed_before_it_was_found_out_is_forgotten():
    rig, building = site(0.03, 1000)
    assert drawn_kw(rig, 20)[-1] == 0
    building.load_kw = 0.4
    assert drawn_kw(rig, 40)[-1] == pytest.approx(12)
