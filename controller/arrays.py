"""The NumPy column types, and two operations used on them everywhere."""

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
