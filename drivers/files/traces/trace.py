"""Frequency and regulation-signal files: reading, resampling and replay."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.clock import Clock, iso
from controller.errors import InputError
from controller.fleet.interfaces import Reading
from drivers.config.table import TableOptions, option
from drivers.config.trace import SignalFile, TraceMeter, TraceOptions
from drivers.files.tables.spelling import words
from drivers.files.tables.table import Table, read_table
from drivers.files.traces.findings import GAP_PERIODS, Fault, Finding, Findings, usual_period_s
from drivers.files.traces.units import to_hz

MAX_HELD_SAMPLES = 100_000_000
_SLACK_S = 1e-5
"""Seconds since 1970 are exact to 0.2 µs only, which must not decide which sample is in force."""
_FREQUENCY_NAME = r"fre[qkc]|taajuus|hz\b|^(f|df|f\d0.*|delta f)$|deviation"
_SIGNAL_NAME = r"signal|^reg ?[ad]?$|activation|regulation|setpoint"
_OTHER_QUANTITY = r"\b([km]wh?|kv|eur|price|volt\w*|power|temp\w*|soc)\b"
# Publishers whose files are in local time and do not say so, by the name of their value column.
_PUBLISHERS = {
    "FREQUENCY_[HZ]": ("netztransparenz.de", "Europe/Berlin"),
    "FREQUENCE_RETENUE(EN Hz)": ("RTE", "Europe/Paris"),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Samples(ABC):
    """One entry per row of the file, in the file's order."""

    utc_s: Floats
    period_s: float
    source: str = "trace"
    """The file's path, for messages."""
    findings: tuple[Finding, ...] = ()
    """The first thousand of each kind, by line."""
    finding_counts: Mapping[Fault, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What the reader assumed, as sentences for the user."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """NaN where a row has no value."""

    @property
    def start_utc_s(self) -> float:
        return float(self.utc_s[0])

    @property
    def end_utc_s(self) -> float:
        """When the last sample stops being held: one period after the last row."""
        return float(self.utc_s[-1]) + self.period_s

    @cached_property
    def _held_until_s(self) -> Floats:
        steps = np.diff(self.utc_s, append=np.inf)
        if (steps < 0).any():
            where = next((str(found) for found in self.findings if found.kind == "backwards"), None)
            where = where or f"time runs backwards after {iso(self.utc_s[(steps < 0).argmax()])}"
            raise InputError(f"{self.source}: {where}; the rows must be in order of time")
        return self.utc_s + np.where(steps > GAP_PERIODS * self.period_s, self.period_s, steps)

    def at(self, utc_s: Floats) -> Floats:
        """The sample in force at each time; NaN in gaps and beyond both ends. Of duplicates, the last."""
        until_s, utc_s = self._held_until_s, utc_s + _SLACK_S
        rows = np.searchsorted(self.utc_s, utc_s, "right") - 1
        return np.where((rows >= 0) & (utc_s < until_s[rows]), self.values[rows], np.nan)

    def checked_start(self, start_utc_s: float | None) -> float:
        """The first row's time for None. Refuses a time outside the file, and a file that runs backwards."""
        end_utc_s = self._held_until_s[-1]
        if start_utc_s is None:
            return self.start_utc_s
        if not self.start_utc_s - _SLACK_S <= start_utc_s < end_utc_s:
            covered = f"{iso(self.start_utc_s)} to {iso(self.utc_s[-1])}"
            raise InputError(f"{self.source}: the start time is outside the file, which covers {covered}")
        return start_utc_s

    def hold(
        self, start_utc_s: float | None = None, duration_s: float | None = None, dt_s: float = 1.0
    ) -> Floats:
        """A value every `dt_s` by sample and hold, by default to the file's end; NaN in gaps and beyond."""
        start_utc_s = self.checked_start(start_utc_s)
        steps = (self.end_utc_s - start_utc_s if duration_s is None else duration_s) / dt_s
        if not 0 <= steps <= MAX_HELD_SAMPLES:
            raise InputError(f"{self.source}: {steps:,.0f} steps are past the limit of {MAX_HELD_SAMPLES:,}")
        return self.at(start_utc_s + np.arange(math.ceil(steps - _SLACK_S / dt_s)) * dt_s)


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace(Samples):
    frequency_hz: Floats
    nominal_hz: float = 50.0

    @property
    def values(self) -> Floats:
        return self.frequency_hz


@dataclass(frozen=True, kw_only=True, eq=False)
class Signal(Samples):
    activation: Floats
    """From -1 to 1; positive raises consumption."""

    @property
    def values(self) -> Floats:
        return self.activation


def read_trace(path: Path, options: TableOptions | None = None) -> Trace:
    """`options` may be `TraceOptions`, which add the unit and the nominal frequency."""
    table = read_table(path, options)
    time = table.time_column()
    column = _value_column(table, time, _FREQUENCY_NAME, "frequency")
    publisher = _PUBLISHERS.get(table.names[column])
    utc_s = (table.assuming("dmy") if publisher else table).times(time, elapsed=True)
    frequency_hz, nominal_hz = to_hz(table, column, options if isinstance(options, TraceOptions) else None)
    period_s, found = usual_period_s(utc_s), Findings(table, utc_s)
    dropouts = (frequency_hz < nominal_hz / 2) | (frequency_hz > nominal_hz * 1.5)
    found.check_times(period_s)
    found.check_missing(frequency_hz)
    found.check_frequency(frequency_hz, dropouts, nominal_hz)
    frequency_hz[dropouts] = np.nan
    if np.isnan(frequency_hz).all():
        raise table.error(0, f"is no frequency near {nominal_hz:g} Hz, and neither is any other row", column)
    if publisher and table.zone(time) is None:
        table.notes.append(
            f"This is the layout of {publisher[0]}, which calls for --timezone {publisher[1]}."
        )
    return Trace(
        utc_s=utc_s,
        frequency_hz=frequency_hz,
        period_s=period_s,
        nominal_hz=nominal_hz,
        source=str(path),
        findings=tuple(sorted(found.listed, key=lambda finding: finding.line)),
        finding_counts=found.counts,
        notes=tuple(table.notes),
    )


def read_signal(path: Path, options: TableOptions | None = None) -> Signal:
    table = read_table(path, options)
    time = table.time_column()
    column = _value_column(table, time, _SIGNAL_NAME, "signal")
    utc_s, activation = table.times(time, elapsed=True), table.numbers(column, thousands=False)
    if np.isnan(activation).all():
        raise InputError(f"{path}: the column {table.names[column]!r} has no values")
    if (beyond := np.flatnonzero(np.abs(activation) > 1 + 1e-6)).size:
        raise table.error(beyond[0], "is not a regulation signal, which runs from -1 to 1", column)
    period_s, found = usual_period_s(utc_s), Findings(table, utc_s)
    found.check_times(period_s)
    found.check_missing(activation)
    return Signal(
        utc_s=utc_s,
        activation=activation.clip(-1, 1),
        period_s=period_s,
        source=str(path),
        findings=tuple(sorted(found.listed, key=lambda finding: finding.line)),
        finding_counts=found.counts,
        notes=tuple(table.notes),
    )


def _value_column(table: Table, time: int, name_pattern: str, what: str) -> int:
    if (chosen := table.chosen("column")) is not None:
        return chosen
    others = [n for n, kind in enumerate(table.kinds) if n != time and kind in ("number", "empty", "text")]
    numeric = [n for n in others if table.kinds[n] == "number"]
    named = [n for n in others if re.search(name_pattern, words(table.names[n]))]
    if len(named) > 1 and (plain := table.find(f"{what} hz", what)) is not None:
        return plain
    fitting = [n for n in named if n in numeric] or named
    unnamed = [n for n in numeric or others if not re.search(_OTHER_QUANTITY, words(table.names[n]))]
    if len(unnamed) > 1:
        unnamed = [n for n in unnamed if words(table.names[n]) in ("value", "val", "wert", "arvo")] or unnamed
    if len(fitting or unnamed) == 1:
        return (fitting or unnamed)[0]
    problem = "several columns" if fitting or unnamed else "no column"
    raise InputError(f"{table.path}: {problem} may be the {what}; give {option('column')}; {table.listing()}")


class TracePlayer:
    """A `Source` that replays samples in real time, from the moment of `start()`."""

    def __init__(
        self, samples: Samples, clock: Clock, *, start_utc_s: float | None = None, loop: bool = False
    ) -> None:
        self.samples = samples
        self._clock, self._loop = clock, loop
        self._from_utc_s = samples.checked_start(start_utc_s)
        self._started_s: float | None = None

    @classmethod
    def from_settings(cls, settings: TraceMeter | SignalFile, clock: Clock) -> "TracePlayer":
        read = read_trace if isinstance(settings, TraceMeter) else read_signal
        return cls(read(settings.file, settings), clock, start_utc_s=settings.start_utc_s, loop=settings.loop)

    def start(self) -> None:
        self._started_s = self._clock.monotonic()

    @property
    def position_utc_s(self) -> float:
        """The time in the file that is being played."""
        played_s = 0.0 if self._started_s is None else self._clock.monotonic() - self._started_s
        utc_s, first_s = self._from_utc_s + played_s, self.samples.start_utc_s
        if self._loop:
            return first_s + (utc_s - first_s + _SLACK_S) % (self.samples.end_utc_s - first_s) - _SLACK_S / 2
        return utc_s

    @property
    def finished(self) -> bool:
        return self.position_utc_s + _SLACK_S >= self.samples.end_utc_s and not self._loop

    def latest(self) -> Reading | None:
        """None before the start, in a gap and after the end. A held sample counts as fresh."""
        if self._started_s is None:
            return None
        value = float(self.samples.at(np.array([self.position_utc_s]))[0])
        return None if math.isnan(value) else Reading(value, self._clock.monotonic())
