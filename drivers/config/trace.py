"""Configuration of frequency and signal files."""

from datetime import UTC, datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from drivers.config.base import FilePath
from drivers.config.table import TableOptions

FrequencyUnit = Literal["hz", "mhz"]


class TraceOptions(TableOptions):
    nominal_hz: Annotated[float, Field(ge=10, le=400)] | None = None
    """The grid's nominal frequency. Default: 50 or 60, as the values show; 50 for a file of deviations."""
    unit: FrequencyUnit | None = None
    """Unit of the values, where the file does not show it. Values near zero are deviations from nominal."""


class _Replay(TableOptions):
    file: FilePath
    """The file to replay."""
    start: datetime | None = None
    """The time in the file at which replay begins, in `timezone` if it names no zone. Default: first row."""
    loop: bool = False
    """Begin again at the first row after the last."""

    @property
    def start_utc_s(self) -> float | None:
        if self.start is None:
            return None
        zone = self.start.tzinfo or (ZoneInfo(self.timezone) if self.timezone else UTC)
        return self.start.replace(tzinfo=zone).timestamp()


class TraceMeter(TraceOptions, _Replay):
    """A frequency file replayed in place of a meter."""

    driver: Literal["trace"]
    """Selects this kind of meter."""


class SignalFile(_Replay):
    """A regulation signal from -1 to 1, replayed from a file. Positive raises consumption."""

    driver: Literal["trace"] = "trace"
    """Selects this kind of signal."""
