"""Like cars are credited alike, whichever of them the merit order picks."""

import numpy as np
import pytest

from fleetreserve.earnings.capacity import held_kw
from tests.fleetreserve.gateway import rig as gateways
from tests.fleetreserve.operator.rig import charger, running, write_config

YARD = '[[site]]\nid = "yard"\nimport_kw = 22\nexport_kw = 22\n'
FCR_D_UP = '[product]\nname = "fcr-d-up"\n'


def planned_kw(tick):
    plan, bid = tick.decision.plan, tick.bid
    return np.average([plan.up_kw, plan.down_kw], 0, [bid.all_up_kw, bid.all_down_kw])


def assert_alike(ticks, rows):
    """Although the plan tells them apart, and without a change to their sum."""
    planned, held = (np.mean([each(tick)[rows] for tick in ticks], 0) for each in (planned_kw, held_kw))
    assert np.ptp(planned) > 0.2 * planned.mean()
    assert held == pytest.approx(planned.mean(), rel=0.02)


async def test_a_sites_room_goes_to_its_cars_by_what_each_could_offer(tmp_path):
    cars = "".join(charger(f"y{n}", 'site = "yard"') for n in range(6))
    small = charger("small", 'site = "yard"', kw=5.5).replace("discharge_kw = 11", "discharge_kw = 5.5")
    async with running(write_config(tmp_path, chargers=1, more=YARD + cars + small)) as rig:
        ticks = [await rig.run() for rig.dial.value in [50.1] * 15 + [49.9] * 15]
    outside, *alike, small_kw = np.mean([held_kw(tick) for tick in ticks[5:]], 0)
    assert np.ptp(planned_kw(ticks[-1])[1:7]) > 5
    assert (outside, sum(alike) + small_kw) == pytest.approx((11, 22), rel=0.02)
    assert alike == pytest.approx([2 * small_kw] * 6, rel=0.02)


async def test_it_does_not_matter_who_is_made_to_charge_so_that_the_fleet_has_room_upwards(tmp_path):
    config = write_config(tmp_path, chargers=6, kw=8, more=FCR_D_UP)
    config.write_text(config.read_text().replace("max_discharge_kw = 11", "max_discharge_kw = 0"))
    async with running(config) as rig:
        ticks = [await rig.run() for _ in range(20)]
    assert_alike(ticks[10:], slice(None))


async def test_cars_that_charge_for_their_trips_keep_the_room_upwards_that_this_gives(tmp_path):
    config = write_config(tmp_path, chargers=2, kw=2, more=FCR_D_UP)
    text = config.read_text().replace("max_discharge_kw = 11", "max_discharge_kw = 0")
    config.write_text(text.replace('0.5, departure = "07:30"', '0.9, departure = "19:00"', 1))
    async with running(config) as rig:
        needy_kw, satisfied_kw = held_kw(await rig.run(70))  # The plan after it has proved its power.
    assert (needy_kw > 2, satisfied_kw) == (True, pytest.approx(0, abs=0.1))


@pytest.mark.parametrize("local", ["", "a"])
async def test_a_site_behind_a_gateway_is_shared_in_the_same_way(tmp_path, monkeypatch, local):
    rig, ticks = gateways.Rig(tmp_path, monkeypatch), []
    try:
        await rig.start_controller(local=local, bid={"kw": 10})
        await rig.start_gateway("a", cars=6, spread=0, site={"import_kw": 22, "export_kw": 22})
        for _ in range(15):
            await rig.run(1)
            ticks.append(rig.service.view.latest)
    finally:
        await rig.close()
    assert_alike(ticks[10:], slice(None))
