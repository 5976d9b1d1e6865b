"""Tells Hz from mHz, a frequency from its deviation, and 50 Hz grids from 60 Hz ones."""

import re

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from drivers.config.table import option
from drivers.config.trace import TraceOptions
from drivers.files.tables.spelling import words
from drivers.files.tables.table import Table


def to_hz(table: Table, column: int, options: TraceOptions | None) -> tuple[Floats, float]:
    """The column as frequency, and the nominal frequency."""
    options = options or TraceOptions()
    name = words(table.names[column])
    stated = f"{name} {table.raw(column).drop_nulls().first()!r}".lower()
    unit = options.unit or ("mhz" if "mhz" in stated else "hz" if "hz" in stated else None)
    values = table.numbers(column, unit="mHz" if unit == "mhz" else "Hz", thousands=False)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{table.path}: the column {table.names[column]!r} has no values")
    says_deviation = bool(re.search(r"dev|delta|abweich|ecart|δ|^df\b", name))
    # Zeros are left out of the evidence: they are dropouts in one kind of file and common in the other.
    telling = known & (values != 0)
    sample = values if telling.all() else values[telling]
    sample = sample[:: len(sample) // 50_000 + 1]
    if not sample.size and not (says_deviation or unit == "mhz" or options.unit):
        raise table.error(int(known.argmax()), "is no frequency, and no row has another value", column)
    size = float(np.median(np.abs(sample))) if sample.size else 0.0
    grids = [50.0, 60.0, *([options.nominal_hz] if options.nominal_hz else [])]

    def share_near(scale: float, within: float) -> float:
        near = [np.abs(sample / scale / grid - 1) <= within for grid in grids]
        return float(np.any(near, axis=0).mean()) if sample.size else 0.0

    if unit != "hz" and share_near(1000, 0.25) > 0.5:
        table.notes.append("Values are read as mHz.")
        return values / 1000, _nominal_hz(table, size / 1000, options)
    if unit == "hz":
        absolute = share_near(1, 0.25) >= 0.5
    else:
        mostly = share_near(1, 0.25) >= 0.9 or (share_near(1, 0.02) >= 0.5 and bool((sample > 0).all()))
        absolute = mostly and not (unit or says_deviation)
    if absolute:
        return values, _nominal_hz(table, size, options)

    example = int(np.nanargmin(np.abs(np.abs(values) - size)))
    if unit is None and size <= 1:
        raise table.error(example, f"may be a deviation in Hz or in mHz; give {option('unit')}", column)
    both_signs = (sample < 0).any() or says_deviation or unit is not None or not table.has_header
    if size > (2 if unit == "hz" else 1000) or not both_signs:
        cause = (
            f"is no grid frequency{' in Hz' * (unit == 'hz')}; give {option('column')} or {option('unit')}"
        )
        raise table.error(example, cause, column)
    named_grid = 60.0 if re.search(r"\bf ?60\b", name) else 50.0
    nominal_hz = options.nominal_hz or named_grid
    assumed = "" if options.nominal_hz else "; --nominal-hz sets another"
    shown = "Hz" if unit == "hz" else "mHz"
    table.notes.append(f"Values are read as deviations in {shown} from {nominal_hz:g} Hz{assumed}.")
    return (nominal_hz + values / (1 if unit == "hz" else 1000)).round(9), nominal_hz


def _nominal_hz(table: Table, median_hz: float, options: TraceOptions) -> float:
    shown_hz = 50.0 if median_hz < 55 else 60.0
    if options.nominal_hz is None:
        return shown_hz
    if abs(median_hz / options.nominal_hz - 1) > 0.1 and options.nominal_hz != shown_hz:
        raise InputError(
            f"{table.path}: its values lie around {median_hz:.4g} Hz, but the nominal frequency is "
            f"{options.nominal_hz:g} Hz; check {option('nominal_hz')} and the product"
        )
    return options.nominal_hz
