"""A set of NumPy columns that grow together."""

from typing import Any, ClassVar

import numpy as np

from controller.arrays import Ints


class Columns:
    """Subclasses list their columns in `blank`, each with the value of a new row."""

    blank: ClassVar[dict[str, Any]]

    def __init__(self) -> None:
        self.size = 0
        for name, value in self.blank.items():
            setattr(self, name, np.full(0, value))

    def grow(self, size: int) -> None:
        if size > self.size:
            for name, value in self.blank.items():
                setattr(self, name, np.concatenate([getattr(self, name), np.full(size - self.size, value)]))
            self.size = size

    def reset(self, rows: Ints) -> None:
        """Makes these rows as new."""
        if rows.size:
            for name, value in self.blank.items():
                getattr(self, name)[rows] = value
