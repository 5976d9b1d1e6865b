"""The Nordic operators' log of normal operation: a row a second, in one file for each service sold."""

import math
import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

from controller.reserve.products import product_named
from fleetreserve.record.export import ticks_and_outages
from fleetreserve.record.nordic_signals import Row, Service, fleet_signals, service_signals, services_of
from fleetreserve.record.origin import Run, runs_in
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import STORED_COLUMNS
from markets.prequalification.nordic_format import (
    OPERATION,
    SERVICES,
    file_name,
    flag_cell,
    line,
    number_cell,
    time_cell,
)

_OF_THE_FLEET = ("DateTime", "InsAcPow", "GridFreq", "CalcBaseline", "ContSetP", "Pmin", "Pmax")
_OF_A_SERVICE = ("Cap", "ContStatus", "ContMode", "Activated", "ResSize", "NEM", "NEM_MW", "AEM")


class _Log:
    """It gets its name when it is complete, since the name holds its last time."""

    def __init__(self, service: str, path: Path, file: BinaryIO, run: Run, first_utc_s: float) -> None:
        self._service, self._path, self._file, self._run = service, path, file, run
        self._first_utc_s = self._last_utc_s = first_utc_s
        file.write(line((*_OF_THE_FLEET, *(f"{name}_{service}" for name in _OF_A_SERVICE))))

    def add(self, utc_s: float, cells: tuple[str, ...]) -> None:
        self._last_utc_s = utc_s
        self._file.write(line(cells))

    def finish(self) -> Path:
        self._file.close()
        name = file_name(
            resource=self._run.unit,
            service=self._service,
            test=OPERATION,
            area=self._run.area,
            first_utc_s=self._first_utc_s,
            last_utc_s=self._last_utc_s,
            step_s=1,
        )
        return self._path.replace(self._path.with_name(name))


def write_operation_logs(folder: Path, record: Record, start_utc_s: float, end_utc_s: float) -> list[Path]:
    """A service's file begins with the first second for which it was sold. Memory does not grow with time."""
    runs = runs_in(record, start_utc_s, end_utc_s)
    starts_s, services = [utc_s for utc_s, _ in runs], [_services(run.product) for _, run in runs]
    logs: dict[str, _Log] = {}
    with ExitStack() as stack:
        for utc_s, row in _each_second(record, start_utc_s, end_utc_s):
            # The time before the first run is from an earlier format, which does not name its product.
            if (run := bisect_right(starts_s, utc_s) - 1) < 0 or not services[run]:
                continue
            of_the_fleet = _fleet_cells(utc_s, row)
            for service in services[run]:
                name = service.name
                if name not in logs and service.sold_kw(row) > 0:
                    path = folder / f"{name}.{os.getpid()}.partial"
                    stack.callback(path.unlink, missing_ok=True)
                    logs[name] = _Log(name, path, stack.enter_context(path.open("wb")), runs[run][1], utc_s)
                if name in logs:
                    logs[name].add(utc_s, (*of_the_fleet, *_service_cells(row, service, services[run])))
        return [log.finish() for log in logs.values()]


def _services(product_name: str) -> list[Service]:
    return services_of(product_named(product_name)) if product_name in SERVICES else []


def _each_second(record: Record, start_utc_s: float, end_utc_s: float) -> Iterator[tuple[float, Row]]:
    """The first tick of each second, at its own time. A test sequence is not normal operation."""
    last_second = -math.inf
    for utc_s, *values in ticks_and_outages(record, start_utc_s, end_utc_s):
        # A tick may come a moment early.
        if (second := math.floor(utc_s + 0.01)) > last_second:
            last_second, row = second, dict(zip(STORED_COLUMNS, map(_number, values), strict=True))
            if row["injected"] != 1:
                yield utc_s, row


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _fleet_cells(utc_s: float, row: Row) -> tuple[str, ...]:
    signals = fleet_signals(row)
    return time_cell(utc_s), *(_cell(name, signals[name]) for name in _OF_THE_FLEET[1:])


def _service_cells(row: Row, service: Service, services: list[Service]) -> tuple[str, ...]:
    cells = {name: _cell(name, value) for name, value in service_signals(row, service, services).items()}
    cells["ContMode"] = service.product.name.upper().replace("-", "")
    return tuple(cells[name] for name in _OF_A_SERVICE)


def _cell(name: str, value: float) -> str:
    if name in ("ContStatus", "NEM", "AEM"):
        return flag_cell(value)
    # Six decimals of a MW keep the watts of a small fleet.
    return number_cell(value, 3 if name in ("GridFreq", "ResSize") else 6)
