"""The criteria, against responses that are known exactly. The controller takes part in tests/fleetreserve."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest

from controller.reserve.products import PRODUCTS
from drivers.config.product import ProductSettings
from markets.prequalification.nordic import sine_tests
from markets.prequalification.programmes import programme_for, qualify
from markets.prequalification.report import write_report
from markets.prequalification.sine import clearance
from markets.prequalification.trial import Log
from markets.validation.judge import judge
from markets.validation.reading import read_delivery
from tests.markets.deliveries import BLOCK_START

KW = 100.0


def logs_of(product, delay_s=0.1, shape=lambda kw, time_s: kw, step_s=0.1):
    logs = []
    for number, trial in enumerate(programme_for(product).trials):
        time_s = np.round(np.arange(0, trial.duration_s + 0.001, step_s), 6)
        applied, earlier = (np.interp(time_s - lag_s, trial.time_s, trial.values) for lag_s in (0, delay_s))
        ones = np.ones(len(time_s))
        logs.append(
            Log(
                trial=trial,
                time_s=time_s,
                utc_s=BLOCK_START + 5000 * number + time_s,
                applied=applied,
                grid_hz=50.01 * ones,
                request_kw=KW * product.activations(applied),
                baseline_kw=20 * ones,
                power_kw=20 + shape(KW * product.activations(earlier), time_s),
                available_up_kw=2 * KW * ones,
                available_down_kw=2 * KW * ones,
                soc=0.5 * ones,
                valid=ones > 0,
            )
        )
    return logs


def result_of(name, *args, **options):
    product = PRODUCTS.get(name, name)
    return qualify(product, logs_of(product, *args, **options), KW, virtual=True)


def criterion(result, name):
    return next(c for c in result.criteria if c.name.startswith(name))


@pytest.mark.parametrize("name", PRODUCTS)
def test_an_ideal_unit_qualifies_in_full_and_a_faulty_one_not_at_all(name):
    ideal = result_of(name)
    assert (ideal.reasons, ideal.qualified_kw) == ([], KW)
    for gain in (0, 0.5, -1):
        faulty = result_of(name, shape=lambda kw, _, gain=gain: gain * kw, step_s=1)
        assert (faulty.verdict, faulty.qualified_kw) == ("fail", 0)


@pytest.mark.parametrize(
    "table",
    [
        {"curve": [[-0.3, -1], [-0.05, 0], [0.05, 0], [0.3, 0.6]], "nominal_hz": 60},
        {"curve": [], "directions": "down", "full_s": 4.5, "endurance_s": 10},
    ],
)
def test_a_product_of_ones_own_gets_steps_along_its_curve(table):
    product = ProductSettings(name="own", **table).product()
    assert result_of(product).qualified_kw == KW
    assert "start of response" in result_of(product, 3).reasons[0]


@pytest.mark.parametrize(("delay_s", "passes"), [(7, True), (14, True), (16, False)])
def test_half_the_response_is_due_at_15_s(delay_s, passes):
    result = result_of("fcr-ce", delay_s, step_s=1)
    assert criterion(result, "response at 15 s").passed == (result.verdict == "pass") == passes


def test_the_start_time_decides_once_it_is_stated():
    assert not criterion(result_of("fcr-ce", 7), "start").passed
    assert "start of response: 7.08 s" in result_of(ProductSettings(start_s=2).product(), 7).reasons[0]


def test_a_fleet_that_fades_in_the_second_hump_fails():
    result = result_of("fcr-ce-up", shape=lambda kw, time_s: kw * np.where(time_s > 3500, 0.7, 1))
    assert [reason.split(": ")[1] for reason in result.reasons] == [
        "share of samples in the tolerated channel"
    ]


def test_the_fcr_d_ramps_end_where_the_requirements_say():
    ramps = programme_for(PRODUCTS["fcr-d-down"]).trials[0]
    assert ramps.time_s[2:-1:2] == pytest.approx([33.2, 39.9, 91.7, 391.7, 693.8, 754.2], abs=0.06)
    assert ramps.values[2:-1:2] == pytest.approx([50.55, 50.1, 50.5, 50.1, 51, 50])


def test_fcr_d_energy_is_that_of_the_delayed_ramp():
    for delay_s in (1, 3, 4):
        energy = criterion(result_of("fcr-d-up", delay_s), "energy")
        assert energy.value == pytest.approx(7.5 - delay_s - 0.4 / 0.24 / 2, abs=0.01)
        assert energy.factor == pytest.approx(min(energy.value / 3.2, 1))


@pytest.mark.parametrize(
    ("name", "gain", "kw"), [("fcr-n", 0.9, 94.736), ("fcr-n", 0.85, 0), ("fcr-d-up", 0.76, 80)]
)
def test_a_weak_response_is_derated_as_far_as_the_rules_allow(name, gain, kw):
    assert result_of(name, shape=lambda kw, _: gain * kw).qualified_kw == pytest.approx(kw)


def test_the_sine_tests_measure_a_pure_delay():
    product = PRODUCTS["fcr-n"]
    sines, logs = sine_tests(product), {log.trial.name: log for log in logs_of(product, 1.5)}
    response, residuals = sines.measure(logs, KW)
    assert response == pytest.approx(np.exp(-2j * np.pi * 1.5 / np.array(sines.periods_s)), abs=1e-3)
    assert residuals.max() < 0.01
    # 600 MW per 0.1 Hz on 23,000 MW with H = 5.22 s, at a period of 10 s.
    assert abs(sines.open_loop(response)[-2]) == pytest.approx(13.043 / math.hypot(6.556, 0.5), rel=1e-3)


@pytest.mark.parametrize(("delay_s", "stable"), [(1, True), (2.2, False), (7, False)])
def test_delay_makes_fcr_n_unstable(delay_s, stable):
    assert criterion(result_of("fcr-n", delay_s), "stability").passed == stable


def test_a_curve_that_passes_on_the_left_is_unstable_however_far_away():
    assert clearance(np.array([-5j, -0.5 - 0j, 0])) == pytest.approx(0.5)
    assert clearance(np.array([-5j, -4 - 1j, -4 + 4j, 4j, 0])) == pytest.approx(-1)


def test_a_slow_unit_fails_fcr_n_performance_and_a_noisy_one_linearity():
    def smoothed(kw, _):
        return np.convolve(kw, np.exp(-np.arange(3000) / 1500) / 1500)[: len(kw)]

    assert not criterion(result_of("fcr-n", shape=smoothed), "performance").passed
    noisy = result_of("fcr-n", shape=lambda kw, time_s: kw + 150 * np.sin(7 * time_s))
    assert criterion(noisy, "linearity").value == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize(
    ("name", "delay_s", "verdict"),
    [("dc", 0.4, "pass"), ("dc", 0.6, "fail"), ("dr", 1.8, "pass"), ("dr", 4, "fail")],
)
def test_gb_start_times(name, delay_s, verdict):
    assert result_of(name, delay_s).verdict == verdict


def test_a_run_with_holes_or_broken_off_fails():
    product = PRODUCTS["fcr-ce"]
    up, down = logs_of(product, step_s=1)
    for logs in ([], [up], [up, replace(down, valid=down.time_s > 200)]):
        assert "share of time running and measured" in qualify(product, logs, KW, virtual=False).reasons[-1]


def test_a_run_that_was_broken_off_says_so():
    assert qualify(PRODUCTS["fcr-n"], [], KW, virtual=False).notes[0].startswith("the run was broken off")


def test_the_files_of_a_nordic_test(tmp_path):
    product = replace(PRODUCTS["fcr-d-up"], endurance_s=60)
    page = write_report(result_of(product, step_s=0.5), tmp_path, resource="EV1", area="SE3").read_text()
    assert all(text in page for text in ("PASS", "Nyquist", "unverified", "rehearsal"))
    assert len(list(tmp_path.glob("EV1_FcrdUp_Sine*"))) == 7
    assert next(tmp_path.glob("*Sine40*")).read_text().startswith("DateTime40,InsAcPow40,GridFreq40,")

    raw = (tmp_path / "EV1_FcrdUp_Ramps_SE3_UTC_20250331T2200-20250331T2217_500ms_20250331.csv").read_bytes()
    assert raw.count(b"\n") == raw.count(b"\r\n") == 2102
    row = list(csv.DictReader(raw.decode("ascii").splitlines()))[401]
    assert list(row.values())[:7] == [
        "20250331T220320.500",
        "0.080000",
        "50.010",
        "49.500",
        "-0.020000",
        "50.000",
        "0.100000",
    ]

    delivery, _ = read_delivery(tmp_path / "log.csv", product)
    assert judge(delivery, product).reasons[0].startswith("nothing to judge")
