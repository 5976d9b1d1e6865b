"""Tells a frozen frequency meter from a calm grid, by the meter's own history and by a second meter.

A standstill is the time for which a meter repeats one value. The constants are set against measured
traces; docs/control.md has the resulting false alarms and detection times.
"""

import math
import statistics
from collections import deque

from controller.fleet.interfaces import Reading

_CHANGES_KEPT = 256
# A register that holds a 32-bit float is exact to about this many decimals of a hertz.
_DECIMALS = 5

# Grid frequency keeps turning back after small swings. A test bench's steps, ramps and sines do not.
_NOISE_SWING_HZ = 0.025
_NOISE_TURNS = 10

# How long a healthy meter may stand still: this many of its mean standstills,
_MEAN_STANDSTILLS = 8
# and as long as a calm grid stays within one of its steps. For a random walk that grows with the square.
_CALM_S, _CALM_S_PER_MHZ_SQUARED = 12.0, 3.0

# How long a meter has to follow a move that another has seen: a delay plus this many median standstills.
_FOLLOW_DELAY_S, _FOLLOW_STANDSTILLS = 2.0, 1.5
# What is assumed of a meter until it has shown how often it refreshes and how fine it is.
_SLOWEST_REFRESH_S = 10.0
_COARSE_STEPS_HZ = (0.1, 0.05, 0.02, 0.01)

# Two healthy meters differ by their noise as well as by their steps.
_NOISE_MARGIN_HZ = 0.005
# The offset between two meters is learnt in small moves, so that one late refresh cannot upset it.
_OFFSET_SLEW_HZ = 0.002


def _coarsest_step_hz(frequency_hz: float) -> float:
    """The coarsest common resolution that can show this value."""
    fitting = (step for step in _COARSE_STEPS_HZ if not round(math.remainder(frequency_hz, step), _DECIMALS))
    return next(fitting, _COARSE_STEPS_HZ[-1])


class MeterHistory:
    """How a meter's value usually moves, and whether its present standstill is a freeze."""

    def __init__(self, longest_gap_s: float) -> None:
        self.frozen = False
        """Holds until the value changes."""
        self.frequency_hz = math.nan
        self.changes = 0
        self.standstill_s = 0.0
        self.step_hz = _COARSE_STEPS_HZ[0]
        """The smallest recent change, which is never below the meter's resolution."""
        self._longest_gap_s = longest_gap_s
        self._at_s = math.nan
        self._standstills_s: deque[float] = deque(maxlen=_CHANGES_KEPT)
        self._steps_hz: deque[float] = deque(maxlen=_CHANGES_KEPT)
        self._swing_hz = 0.0
        self._noise_turns = 0
        self._limit_s = math.inf

    def add(self, reading: Reading) -> None:
        """Takes each new, plausible reading."""
        if math.isnan(self.frequency_hz):
            self.step_hz = _coarsest_step_hz(reading.value)
        else:
            # Nobody knows whether the value moved while the meter was silent.
            self.standstill_s += min(max(reading.at_s - self._at_s, 0.0), self._longest_gap_s)
            if reading.value != self.frequency_hz:
                self._end_standstill(reading.value - self.frequency_hz)
            elif self.standstill_s > self._limit_s:
                self.frozen = True
        self.frequency_hz, self._at_s = reading

    def follow_s(self) -> float:
        """How long the meter may take to show a move of the grid."""
        # The mean would be drawn out by calm spells, which say nothing of how often the meter refreshes.
        refresh_s = statistics.median(self._standstills_s or [_SLOWEST_REFRESH_S])
        return _FOLLOW_DELAY_S + _FOLLOW_STANDSTILLS * refresh_s

    def _end_standstill(self, change_hz: float) -> None:
        # The first standstill was seen only in part, and a freeze must not make freezes look usual.
        if self.changes and not self.frozen:
            self._standstills_s.append(self.standstill_s)
        self._steps_hz.append(round(abs(change_hz), _DECIMALS))
        self.step_hz = min(min(self._steps_hz), _COARSE_STEPS_HZ[0])
        self._count_noise(change_hz)
        if self._noise_turns >= _NOISE_TURNS and self._standstills_s:
            calm_s = _CALM_S + _CALM_S_PER_MHZ_SQUARED * (1000 * self.step_hz) ** 2
            self._limit_s = max(_MEAN_STANDSTILLS * statistics.fmean(self._standstills_s), calm_s)
        self.changes += 1
        self.standstill_s, self.frozen = 0.0, False

    def _count_noise(self, change_hz: float) -> None:
        if change_hz * self._swing_hz < 0:
            if abs(self._swing_hz) < _NOISE_SWING_HZ:
                self._noise_turns += 1
            self._swing_hz = 0.0
        self._swing_hz += change_hz


class CrossCheck:
    """Watches whether a meter follows the moves that a reference meter sees."""

    def __init__(self, meter: MeterHistory, reference: MeterHistory) -> None:
        self._meter, self._reference = meter, reference
        self._offset_hz = reference.frequency_hz - meter.frequency_hz
        self._offset_learnt_at_change = reference.changes
        self._meter_changes = meter.changes
        self._start_hz = reference.frequency_hz
        """What the reference showed when the meter's standstill began."""
        self._agreed_until_s = meter.standstill_s
        """How far into the standstill the reference last gave the meter no cause to move."""

    def restart(self) -> None:
        """Forgets what the reference has shown during this standstill."""
        self._start_hz = math.nan

    def is_left_behind(self) -> bool:
        """Whether the reference has moved away and stayed away. To be asked at every tick."""
        meter = self._meter
        if meter.changes != self._meter_changes:
            self._meter_changes = meter.changes
            self._learn_offset()
            self.restart()
        if math.isnan(self._start_hz):
            self._start_hz = self._reference.frequency_hz
        if not self._reference_is_away():
            self._agreed_until_s = meter.standstill_s
            return False
        return meter.standstill_s - self._agreed_until_s > meter.follow_s()

    def _reference_is_away(self) -> bool:
        meter, reference = self._meter, self._reference
        moved_hz = abs(reference.frequency_hz - self._start_hz)
        # A slow reference also moves when it merely catches up with the meter.
        apart_hz = abs(reference.frequency_hz - meter.frequency_hz - self._offset_hz)
        return min(moved_hz, apart_hz) > meter.step_hz + reference.step_hz + _NOISE_MARGIN_HZ

    def _learn_offset(self) -> None:
        # A reference that stands still may be the frozen one, and then says nothing of the offset.
        if self._reference.changes != self._offset_learnt_at_change:
            self._offset_learnt_at_change = self._reference.changes
            error_hz = self._reference.frequency_hz - self._meter.frequency_hz - self._offset_hz
            self._offset_hz += min(max(error_hz, -_OFFSET_SLEW_HZ), _OFFSET_SLEW_HZ)
