"""Delay, ramp, accuracy and step size from a charger's answers to setpoint steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.fleet.columns import MOVES

SETTLED_SAMPLES = 4
_DELAY_GRID_S = 0.02
_LEAST_KW = 0.02
_EDGE_SHARE = 0.15
_JITTER_SHARE = 0.02
# A ramp that is over within this share of a sample interval cannot be told from a jump.
_FASTEST_SHARE = 0.05
_SAME_DELAY_S, _SAME_RAMP = 0.3, 1.3
# Noise carries a slow ramp back and forth over the edges of its middle part.
_UNBROKEN_SHARE = 0.8


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """The samples from a command until the power had settled."""

    setpoint_kw: float
    start_kw: float
    """Measured before the command."""
    after_s: Floats
    power_kw: Floats

    @property
    def move(self) -> str:
        """Which of the service's `MOVES` it is."""
        if abs(self.setpoint_kw) < abs(self.start_kw):
            return "release"
        return "charge" if self.setpoint_kw > 0 else "discharge"

    @property
    def settled_kw(self) -> float:
        return float(self.power_kw[-SETTLED_SAMPLES:].mean())

    @property
    def error_kw(self) -> float:
        return self.settled_kw - self.setpoint_kw

    @property
    def size_kw(self) -> float:
        return abs(self.settled_kw - self.start_kw)

    @property
    def moved_kw(self) -> Floats:
        """Each sample's distance from the start, positive in the direction of the step."""
        return (self.power_kw - self.start_kw) * math.copysign(1, self.settled_kw - self.start_kw)


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    delay_s: float
    delay_uncertainty_s: float
    """Half the width of the range of delays that fit the samples equally well."""
    longest_delay_s: float
    ramp_kw_per_s: float
    ramp_resolved: bool
    """If not, the ramp is too fast for the samples, and `ramp_kw_per_s` is the least that fits them."""


def noise_kw(responses: Sequence[Response]) -> float:
    """Standard deviation of the settled samples."""
    return math.sqrt(np.mean([r.power_kw[-SETTLED_SAMPLES:].var(ddof=1) for r in responses]))


def _seen_ramps(responses: Sequence[Response], margin_kw: float) -> list[float]:
    """The slope of each step that has two or more samples on its way."""
    slopes = []
    for response in responses:
        moved_kw, edge_kw = response.moved_kw, max(margin_kw, _EDGE_SHARE * response.size_kw)
        midway = (moved_kw > edge_kw) & (moved_kw < response.size_kw - edge_kw)
        if (
            np.count_nonzero(midway) >= 2
            and np.ptp(moved_kw[midway]) > edge_kw
            and np.count_nonzero(midway) >= _UNBROKEN_SHARE * (np.ptp(np.flatnonzero(midway)) + 1)
        ):
            slopes.append(float(np.polyfit(response.after_s[midway], moved_kw[midway], 1)[0]))
    return [slope for slope in slopes if slope > 0]


def fit_dynamics(responses: Sequence[Response], sample_s: float) -> Dynamics:
    """Fits a dead time followed by a straight ramp to all steps at once.

    The commands fall at different points between two samples, so together they pin the delay down to a
    fraction of the sample interval.
    """
    sigma_kw = noise_kw(responses)
    margin_kw = max(3 * sigma_kw, _LEAST_KW)
    largest_kw, longest_s = max(r.size_kw for r in responses), max(float(r.after_s[-1]) for r in responses)
    slopes = _seen_ramps(responses, margin_kw)
    # Slopes within steps hold even if the delay varies, which the joint fit would take for a slow ramp.
    if seen := len(slopes) >= min(2, len(responses)):
        ramps = np.median(slopes) * np.linspace(0.85, 1.15, 31)
    else:
        ramps = np.geomspace(largest_kw / longest_s, largest_kw / (_FASTEST_SHARE * sample_s), 120)
    delays_s = np.arange(0, longest_s, max(_DELAY_GRID_S, longest_s / 2000))
    misfit = np.zeros((len(ramps), len(delays_s)))
    for response in responses:
        for after_s, moved_kw in zip(response.after_s, response.moved_kw, strict=True):
            expected_kw = np.clip(np.outer(ramps, after_s - delays_s), 0, response.size_kw)
            misfit += (expected_kw - moved_kw) ** 2
    # Jitter makes even the best fit imperfect, so others that are about as good cannot be ruled out.
    fitting = misfit <= 1.5 * misfit.min() + (margin_kw + _JITTER_SHARE * largest_kw) ** 2
    fitting_delays_s, fitting_ramps = delays_s[fitting.any(axis=0)], ramps[fitting.any(axis=1)]
    resolved = seen or bool(fitting_ramps[-1] < min(1.5 * fitting_ramps[0], ramps[-1]))
    best_ramp, best_delay = np.unravel_index(misfit.argmin(), misfit.shape)
    delay_s = delays_s[best_delay] if resolved else (fitting_delays_s[0] + fitting_delays_s[-1]) / 2
    ramp = float(ramps[best_ramp] if resolved else fitting_ramps[0])
    return Dynamics(
        delay_s=float(delay_s),
        delay_uncertainty_s=float(np.ptp(fitting_delays_s) + _DELAY_GRID_S) / 2,
        longest_delay_s=max(float(delay_s), *(_least_delay_s(r, ramp, margin_kw) for r in responses)),
        ramp_kw_per_s=ramp,
        ramp_resolved=resolved,
    )


def _alike(one: Dynamics, other: Dynamics) -> bool:
    slack_s = one.delay_uncertainty_s + other.delay_uncertainty_s + _SAME_DELAY_S
    slower, faster = sorted((one, other), key=lambda each: each.ramp_kw_per_s)
    same_ramp = not slower.ramp_resolved or faster.ramp_kw_per_s <= _SAME_RAMP * slower.ramp_kw_per_s
    return same_ramp and abs(one.delay_s - other.delay_s) <= slack_s


def fit_moves(responses: Sequence[Response], sample_s: float) -> dict[str, Dynamics]:
    """A fit for each kind of move. Kinds that cannot be told apart share one, which is the finer for it."""
    steps = {move: these for move in MOVES if (these := [r for r in responses if r.move == move])}
    fits = {move: fit_dynamics(these, sample_s) for move, these in steps.items()}
    groups: list[list[str]] = []
    for move, fit in fits.items():
        if group := next((g for g in groups if all(_alike(fit, fits[other]) for other in g)), None):
            group.append(move)
        else:
            groups.append([move])
    for group in groups:
        if len(group) > 1:
            fits |= dict.fromkeys(group, fit_dynamics([r for move in group for r in steps[move]], sample_s))
    return fits


def slowest(fits: Sequence[Dynamics]) -> Dynamics:
    """The longest delay together with the slowest ramp."""
    ramp = min(fits, key=lambda fit: fit.ramp_kw_per_s)
    return replace(
        max(fits, key=lambda fit: fit.delay_s),
        longest_delay_s=max(fit.longest_delay_s for fit in fits),
        ramp_kw_per_s=ramp.ramp_kw_per_s,
        ramp_resolved=ramp.ramp_resolved,
    )


def rounded_down(ramp_kw_per_s: float) -> float:
    """To a tenth, or to two digits below 1 kW/s."""
    digits = max(1, 1 - math.floor(math.log10(ramp_kw_per_s)))
    return round(math.floor(ramp_kw_per_s * 10.0**digits + 1e-6) / 10.0**digits, digits)


def has_levelled_off(at_s: Floats, moved_kw: Floats, window_s: float, steady_kw: float) -> bool:
    """Whether the second half of the last `window_s` is no further on than the first."""
    recent_kw = moved_kw[-max(SETTLED_SAMPLES, int(np.count_nonzero(at_s >= at_s[-1] - window_s))) :]
    half = len(recent_kw) // 2
    long_enough = len(at_s) >= SETTLED_SAMPLES and at_s[-1] - at_s[0] >= window_s
    return bool(long_enough and recent_kw[-half:].mean() - recent_kw[:half].mean() <= steady_kw)


def _least_delay_s(response: Response, ramp_kw_per_s: float, margin_kw: float) -> float:
    """The delay that this one step must at least have had to reach half its size as late as it did."""
    behind = response.moved_kw < response.size_kw / 2
    if not behind.any():
        return 0.0
    last = np.flatnonzero(behind)[-1]
    return float(response.after_s[last] - (max(response.moved_kw[last], 0) + margin_kw) / ramp_kw_per_s)


def step_size_kw(power_kw: Floats, stair_kw: float, sigma_kw: float) -> tuple[float, bool]:
    """The device's step from its answer to a staircase, and whether it is coarser than the test resolves.

    Otherwise the figure is an upper bound: the size of a stair, or what the noise leaves visible.
    """
    visible_kw = max(stair_kw / 2, 5 * sigma_kw)
    changes_kw = np.abs(np.diff(power_kw))
    jumps_kw = changes_kw[changes_kw > visible_kw]
    # Chance jumps in the noise account for little of the whole rise.
    if not jumps_kw.size or jumps_kw.sum() < abs(power_kw[-1] - power_kw[0]) / 2:
        return max(stair_kw, visible_kw), False
    typical_kw = float(np.median(jumps_kw))
    if typical_kw > 1.5 * max(stair_kw, 0.8 * visible_kw):
        return typical_kw, True
    return max(stair_kw, typical_kw), False
