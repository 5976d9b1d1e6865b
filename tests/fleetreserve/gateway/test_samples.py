"""The record's samples of single chargers agree with its sum, which a gateway on local droop makes."""

import numpy as np
from pytest import approx

from fleetreserve.gateway.uplink.reporting import fleet_table


async def test_a_charger_that_its_gateway_has_left_out_of_the_sum_has_no_sample(rig):
    await rig.start(local="ab")
    rig.hz = 49.8
    await rig.run(5)
    chargers, row = rig.chargers["a"], int(np.argmin(rig.chargers["a"].bank.power_kw))
    assert chargers.bank.power_kw[row] < -1
    sampled = []
    for silent in (True, False):
        chargers.inject(row, "silence", silent)
        for _ in range(10):
            await rig.run()
            tick = rig.service.view.latest
            assert np.nansum(tick.powers_kw) == approx(tick.power_kw, abs=0.01)
            sampled.append(np.count_nonzero(~np.isnan(tick.powers_kw)))
    assert (sampled[0], sampled[9], sampled[-1]) == (8, 7, 8)


async def test_a_first_soc_that_comes_between_a_tick_and_its_report_is_not_replaced_by_the_assumed_one(rig):
    gateway = await rig.start_gateway("a", cars=1)
    gateway.fleet.measure_rows(np.arange(1), soc=np.nan, soc_at_s=-np.inf)
    gateway.tick()
    rig.clock.advance(0.3)
    gateway.fleet.measure_rows(np.arange(1), soc=0.9, soc_at_s=gateway.clock.monotonic())
    assert fleet_table(gateway.fleet, gateway.progress.latest)["soc"] == approx([0.9], abs=0.001)
