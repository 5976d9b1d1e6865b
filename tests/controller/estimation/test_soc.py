"""A SOC that may be out of date permits no discharge."""

import pytest

from tests.controller.rig import Rig, car


@pytest.mark.parametrize(("unseen_s", "power_kw"), [(60, -11), (3600, 0)])
def test_a_soc_is_not_trusted_after_the_car_has_long_been_out_of_sight(unseen_s, power_kw):
    rig = Rig([car(0.8)], 11, named=(0,))
    rig.run(3, 50.0)
    rig.chargers.inject(0, "disconnect")
    rig.run(unseen_s, dt_s=10)
    rig.chargers.inject(0, "no_soc")
    rig.chargers.inject(0, "disconnect", False)
    assert rig.run(10, 49.8)[-1].power_kw == pytest.approx(power_kw)


def test_what_waited_out_a_stall_counts_as_neither_power_nor_soc():
    rig = Rig([car(0.8)], 11)
    rig.run(3, 49.8)
    now_s = rig.clock.monotonic()
    rig.controller.discard_before(now_s + 0.5, now_s - 20)
    tick = rig.step()
    assert (tick.soc_trusted[0], tick.snapshot.counted[0]) == (False, False)
    assert rig.run(2)[-1].power_kw == pytest.approx(-11)
