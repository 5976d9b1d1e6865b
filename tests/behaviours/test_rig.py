"""The rig itself, with sound chargers."""

import pytest

from tests.behaviours.rig import AC, V2G, VERSIONS, Rig, charger


def swing():
    with Rig(charger("a", **V2G), charger("b", **V2G | {"version": "1.6"}), bid_kw=30) as rig:
        return [(rig.step(hz).power_kw, rig.true_kw()) for hz in [50.0] * 10 + [49.8] * 10 + [50.2] * 10][3:]


def test_two_runs_are_the_same():
    assert swing() == swing()


@pytest.mark.parametrize(("version", "killed"), list(zip(VERSIONS, (True, False, True), strict=True)))
def test_a_charger_is_steered_across_a_restart_another_car_and_a_new_firmware(version, killed):
    with Rig(charger(**AC | {"version": version}), bid_kw=15) as rig:
        rig.run(10)
        rig.restart(3, killed=killed)
        rig.run(10)
        rig.unplug()
        rig.run(2)
        rig.plug("a", car_max_charge_kw=9)
        rig.update_firmware("a", "2.0")
        rig.run(20, 50.2)
        assert rig.true_kw("a") == pytest.approx(9)
        assert rig.central.stations["a"].firmware == "2.0"
        assert rig.received("a", "SetChargingProfile")[-1].answer == {"status": "Accepted"}
