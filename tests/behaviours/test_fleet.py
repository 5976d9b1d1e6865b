"""A hundred chargers, a third of them misbehaving, meet a full step on the capacity that they report."""

import random

import pytest

from tests.behaviours.rig import AC, V2G, VERSIONS, Rig, charger

OF_AC_UNITS = """
    zero_ends_transaction waits_for_remote_start relative_only default_profile_only clock_ahead clock_behind
    foreign_max_profile limits_read_as_amps measurands_need_reboot samples_only_when_triggered
    quiet_when_suspended resumes_at_full_power car_falls_asleep watts_with_6_a_floor car_needs_10_a
    slow_samples_no_trigger samples_name_transaction_0 already_charging second_socket hex_key_as_bytes
    single_phase kw_labelled_w ignores_profiles drops_every_third_command rcd_tripped car_limits_charge
    fractional_limit_jumps_to_maximum suspended_while_delivering
""".split()  # noqa: SIM905
OF_V2G_UNITS = """
    negative_discharge_limit car_limits_discharge unsigned_discharge slow_discharge_ramp strict_rate_limit
    charging_only_modes interval_fixed_at_start reserved_profile_ids reversed_sign
""".split()  # noqa: SIM905


def fleet(seed):
    draw, units = random.Random(seed), []
    faults = draw.sample(OF_AC_UNITS + OF_V2G_UNITS, 33) + [None] * 67
    for number, fault in enumerate(faults):
        keys = AC | {"version": draw.choice(VERSIONS)}
        if fault in OF_V2G_UNITS or (fault is None and number % 2):
            keys = V2G | {"soc": draw.uniform(0.55, 0.75)}
        units.append(charger(f"c{number}", *filter(None, [fault]), delay_s=draw.uniform(0.5, 4), **keys))
    return units


def full_step(rig, way):
    """Asks for more than there is. Returns what was reported, and the share of it that flows after 30 s."""
    tick = rig.run(45, 50.0)[-1]
    reported_kw = tick.available_up_kw if way < 0 else tick.available_down_kw
    before_kw = rig.true_kw()
    rig.run(30, 50 + 0.2 * way)
    return reported_kw, way * (rig.true_kw() - before_kw) / reported_kw


@pytest.mark.timeout(240)
def test_a_third_misbehave():
    with Rig(*fleet(1), bid_kw=1000) as rig:
        # Within the product's tolerance, although no car has yet shown what it gives.
        for way in (-1, 1):
            reported_kw, share = full_step(rig, way)
            assert reported_kw > 600 and share > 0.9
