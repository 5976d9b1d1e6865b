"""The Nordic tests: steps for FCR-N, fast ramps for FCR-D, and sines for both.

Follows section 3 of the Nordic technical requirements for FCR, version 1.1, as read in third-party notes.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from controller.reserve.products import Product
from markets.prequalification.criteria import Criterion, Programme, endurance_criteria, endurance_trials
from markets.prequalification.sine import SineTests
from markets.prequalification.trial import Log, Trial, steps

_N_STEPS = ((0.0, 30), (-0.05, 30), (0.0, 300), (-0.1, 300), (0.1, 300), (0.0, 300))
# Start in seconds, size of the deviation to reach in Hz, and speed in Hz/s.
_D_RAMPS = (
    (30, 0.55, 0.14),
    (34.9, 0.1, 0.09),
    (90, 0.5, 0.24),
    (390, 0.1, 0.24),
    (690, 1.0, 0.24),
    (750, 0.0, 0.24),
)
_D_END_S = 1050.0
_D_PERIODS_S = (10, 15, 25, 40, 50, 60, 70)
_NADIR_S, _FAST_RAMP_S, _ACTIVATION_S = 34.4, 690.0, 7.5
_STEADY_S = 60.0
_NOTES = (
    "the limits shown allow for the largest derating; a result short of the full requirement "
    "lowers the qualified capacity",
    "the requirements were read in third-party notes on version 1.1, not in the operators' own text",
    "the energy management of a unit with under 2 h of energy (NEM and AEM) is not tested; "
    "a plain endurance test stands in for it",
)


def sine_tests(product: Product) -> SineTests:
    if product.name == "fcr-n":
        periods_s = (*_D_PERIODS_S, 90, 150, 300)
        return SineTests(
            centre_hz=product.nominal_hz, periods_s=periods_s, band_hz=0.1, system_mw=600, least_factor=0.9
        )
    centre_hz = product.nominal_hz + 0.3 * _sign(product)
    return SineTests(
        centre_hz=centre_hz, periods_s=_D_PERIODS_S, band_hz=0.4, system_mw=1450, least_factor=0.75
    )


def programme(product: Product) -> Programme:
    normal = product.name == "fcr-n"
    first = (
        steps("steps", ((product.nominal_hz + hz, s) for hz, s in _N_STEPS)) if normal else _ramps(product)
    )
    return Programme(
        title=f"Nordic {'step' if normal else 'ramp'}, sine and endurance tests",
        trials=(first, *sine_tests(product).trials(), *endurance_trials(product)),
        judge=partial(_judge, product),
        notes=_NOTES,
        logging_hz=5 if normal else 10,
    )


def _sign(product: Product) -> float:
    return -1.0 if product.name == "fcr-d-up" else 1.0


def _ramps(product: Product) -> Trial:
    points = [(0.0, 0.1)]
    for start_s, to_hz, hz_per_s in _D_RAMPS:
        from_hz = points[-1][1]
        points += [(start_s, from_hz), (start_s + abs(to_hz - from_hz) / hz_per_s, to_hz)]
    time_s, deviation_hz = np.array([*points, (_D_END_S, 0.0)]).T
    return Trial(name="ramps", time_s=time_s, values=product.nominal_hz + _sign(product) * deviation_hz)


def _judge(product: Product, logs: Mapping[str, Log], kw: float) -> list[Criterion]:
    sines = sine_tests(product)
    judge_first, log = (_n_steps, logs["steps"]) if "steps" in logs else (_d_ramps, logs["ramps"])
    return [
        *judge_first(log, product, kw, sines.least_factor),
        *sines.criteria(logs, kw),
        *endurance_criteria(logs, product, kw, sines.least_factor),
    ]


def _steady_state(test: str, name: str, share: float, product: Product, least_factor: float) -> Criterion:
    needed = 1 - product.tolerance
    return Criterion(
        test=test,
        name=name,
        value=100 * share,
        unit="%",
        least=100 * needed * least_factor,
        most=100 * (1 + product.over_tolerance),
        factor=min(share / needed, 1.0) if needed else 1.0,
    )


def _headroom(log: Log, way: str, kw: float, least: float) -> Criterion:
    offered_kw = log.available_up_kw if way == "up" else log.available_down_kw
    return Criterion(
        test=log.trial.name,
        name=f"power available {way}, for a unit with under 2 h of energy",
        value=100 * float(offered_kw[0]) / kw,
        unit="%",
        least=100 * least,
        advisory=True,
    )


def _n_steps(log: Log, product: Product, kw: float, least_factor: float) -> Iterator[Criterion]:
    ends_s = np.cumsum([seconds for _, seconds in _N_STEPS])[2:]
    before, up, down, after = (log.mean_kw(end_s - _STEADY_S, end_s) / kw for end_s in ends_s)
    rest = (before + after) / 2
    for way, share in (("up", rest - up), ("down", down - rest)):
        yield _steady_state("steps", f"steady state {way}", share, product, least_factor)
        yield _headroom(log, way, kw, 1.34)


def _d_ramps(log: Log, product: Product, kw: float, least_factor: float) -> Iterator[Criterion]:
    full_kw = _sign(product) * kw
    criterion = partial(Criterion, test="ramps")
    rest_kw = log.mean_kw(_FAST_RAMP_S - _STEADY_S, _FAST_RAMP_S)
    steady = (log.mean_kw(390 - _STEADY_S, 390) - rest_kw) / full_kw
    yield _steady_state("ramps", "steady state", steady, product, least_factor)

    time_s = _FAST_RAMP_S + np.linspace(0, _ACTIVATION_S, 151)
    share = (np.interp(time_s, log.time_s, log.response_kw) - rest_kw) / full_kw
    power, energy_s = (log.latest_kw(time_s[-1]) - rest_kw) / full_kw, float(np.trapezoid(share, time_s))
    yield criterion(
        name="power at 7.5 s",
        value=100 * power,
        unit="%",
        least=86 * least_factor,
        factor=min(power / 0.86, 1.0),
    )
    yield criterion(
        name="energy by 7.5 s, over the capacity",
        value=energy_s,
        unit="s",
        least=3.2 * least_factor,
        factor=min(energy_s / 3.2, 1.0),
    )
    later = (log.response_kw[log.rows(time_s[-1], 750)] - rest_kw) / full_kw
    yield criterion(
        name="fall below the power at 7.5 s",
        value=100 * float((min(power, 1.0) - later).max(initial=0.0)),
        unit="%",
        most=100 * product.tolerance,
        unverified=True,
    )

    time_s = _NADIR_S + np.linspace(0, 40, 801)
    share = (np.interp(time_s, log.time_s, log.response_kw) - log.mean_kw(0, 30)) / full_kw
    excess = share - min(abs(share[0]), 0.5)
    overshoot_s = np.cumsum(np.diff(time_s) * (excess[1:] + excess[:-1]) / 2).max(initial=0.0)
    yield criterion(
        name="deactivation: excess energy, over the capacity", value=float(overshoot_s), unit="s", most=2.5
    )
    yield _headroom(log, "down" if full_kw < 0 else "up", kw, 0.2)
