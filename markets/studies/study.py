"""What a study is given, and what it returns."""

from dataclasses import dataclass

from markets.bidding.runs import Progress
from simulators.montecarlo.activation import ActivationDays


@dataclass(frozen=True, kw_only=True)
class Inputs:
    activation: ActivationDays
    """Of Continental Europe FCR."""
    seed: int
    progress: Progress
    effort: float = 1.0
    """Share of the full number of runs to make."""

    def runs(self, full: int) -> int:
        return max(round(full * self.effort), 1)


@dataclass(frozen=True, kw_only=True)
class Figure:
    figure: str
    published: float | str
    ours: float | str | None
    """None if an input is missing, which `note` then names."""
    unit: str = ""
    tolerance: float | None = None
    """The relative difference to expect. None for a figure that chance or unprinted inputs decide."""
    note: str = ""
    """Why the two may differ."""

    @property
    def difference(self) -> float | None:
        """Relative to the published figure."""
        if isinstance(self.published, str) or isinstance(self.ours, str | None) or not self.published:
            return None
        return self.ours / self.published - 1

    @property
    def within(self) -> bool | None:
        if self.tolerance is None or self.ours is None:
            return None
        return (
            self.ours == self.published if self.difference is None else abs(self.difference) <= self.tolerance
        )
