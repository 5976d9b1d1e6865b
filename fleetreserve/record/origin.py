"""Who recorded a span, as the configuration said at the time."""

import math
from dataclasses import dataclass
from pathlib import Path

from fleetreserve.record.chain import Kind, Link
from fleetreserve.record.reading import Record, open_record
from markets.reports.origin import Origin


@dataclass(frozen=True, kw_only=True)
class Run:
    """What the service says of itself with its first tick after each start. None is not stated."""

    provider: str | None
    unit: str | None
    meter: str | None
    area: str | None
    recorded_by: str
    product: str


def _read(link: Link) -> tuple[float, Run]:
    texts = {key: None if value is None else str(value) for key, value in link.content.items()}
    return link.utc_ms / 1000, Run(**texts)  # type: ignore[arg-type]


def runs_in(record: Record, start_utc_s: float, end_utc_s: float) -> list[tuple[float, Run]]:
    """The run that was the latest when the span began, and those that began in it, each with its start."""
    runs = sorted(record.entries(_read, Kind.ORIGIN), key=lambda run: run[0])
    earlier = [run for run in runs if run[0] <= start_utc_s]
    return earlier[-1:] + [run for run in runs if start_utc_s < run[0] < end_utc_s]


def read_origin(
    path: Path, start_utc_s: float = -math.inf, end_utc_s: float = math.inf, *, emulated: bool | None = None
) -> Origin:
    """What changed within the span is given as all its values, in order. Formats 1 and 2 state nothing.

    A caller that knows whether the span is `emulated` spares the search through its ticks.
    """
    with open_record(path) as record:
        runs = [run for _, run in runs_in(record, start_utc_s, end_utc_s)]
        if emulated is None:
            emulated = record.has_emulated_ticks(start_utc_s, end_utc_s)

    def stated(field: str) -> str | None:
        return "; ".join(dict.fromkeys(filter(None, (getattr(run, field) for run in runs)))) or None

    return Origin(
        provider=stated("provider"),
        unit=stated("unit"),
        meter=stated("meter"),
        area=stated("area"),
        recorded_by=stated("recorded_by"),
        emulated=emulated,
    )
