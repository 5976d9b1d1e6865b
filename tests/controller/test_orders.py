"""A gateway's tick, on orders that are fresh or not."""

import numpy as np
import pytest

from tests.controller.rig import Rig, car


@pytest.mark.parametrize(
    ("in_force_kw", "ordered_kw", "power_kw"), [(0, -8, 0), (5, -8, 0), (-3, -8, -3), (-8, -3, -3), (0, 5, 5)]
)
def test_an_old_order_neither_starts_nor_deepens_a_discharge(in_force_kw, ordered_kw, power_kw):
    rig = Rig([car(0.7)], 0)
    for told_kw, fresh in ((in_force_kw, True), (ordered_kw, False), (ordered_kw, False)):
        rig.controller.write(
            rig.controller.tick_on_orders(rig.inputs, np.array([1.0 * told_kw]), fresh=fresh)
        )
        rig.coast()
    assert rig.bank.power_kw[0] == pytest.approx(power_kw)
