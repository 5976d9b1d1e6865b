"""The NumPy column types, and the operations used on them everywhere."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Codes: TypeAlias = NDArray[np.uint8]


# On a small fleet a tick's time is the overhead of its NumPy calls, and these two forms have the least.
def rows_where(mask: Bools) -> Ints:
    return mask.nonzero()[0]


def total(values: Floats) -> float:
    return float(np.add.reduce(values))


def between(value: Floats | float, low: Floats | float, high: Floats | float) -> Floats:
    """`np.clip` without its overhead, which shows on small fleets. `high` wins where the two cross."""
    result: Floats = np.minimum(np.maximum(value, low), high)
    return result


def zero_if_unknown(values: Floats) -> Floats:
    """Zero for NaN. `np.nan_to_num` takes several times as long on small fleets."""
    return np.where(np.isnan(values), 0.0, values)


def slide(
    edge_kw: Floats,
    at_s: Floats,
    next_kw: Floats,
    setpoint_kw: Floats,
    life_s: Floats,
    now_s: float,
    sign: int,
) -> None:
    """Keeps one edge of the recent commands in place, in constant time per charger.

    `next_kw` is the furthest command since the edge was last touched, and takes over when the edge has
    had its time. The edge may thus last up to twice as long as needed, but never too short.
    """
    further = np.maximum if sign > 0 else np.minimum
    further(edge_kw, setpoint_kw, out=edge_kw)
    further(next_kw, setpoint_kw, out=next_kw)
    expired = rows_where(now_s - at_s > life_s)
    touched = edge_kw == setpoint_kw
    if expired.size:
        edge_kw[expired], touched[expired] = next_kw[expired], True
    np.putmask(at_s, touched, now_s)
    np.putmask(next_kw, touched, -sign * math.inf)
