"""Columns of text to times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from controller.arrays import Bools, Floats
from controller.errors import InputError
from drivers.config.base import known_timezone
from drivers.config.table import DateOrder, TableOptions, option
from drivers.files.tables.errors import CellError
from drivers.files.tables.pieces import each_piece
from drivers.files.tables.spelling import (
    COMPACT,
    MISSING,
    MOMENT,
    UNIX_DATE,
    day_numbers,
    kind_of,
    zone_offset_s,
)
from drivers.files.tables.zones import events_to_utc

LAST_UTC_S = 4_102_444_800.0  # 2100
_SPREADSHEET_1970 = 25_569
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)?")
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d:?\d\d)$")
_NOT_A_TIME = "is not a date and time, such as 2025-04-03T07:00:00Z"


@dataclass(frozen=True, kw_only=True)
class Readings:
    seconds: Floats
    """Since 1970: UTC, but for `local` rows, which are as the clock read. NaN where a cell is empty."""
    local: Bools
    note: str = ""


def parse_times(texts: Sequence[str | None], options: TableOptions | None = None) -> Floats:
    """UTC seconds of times in no particular order, such as a JSON file's; NaN for None or an empty text.

    Raises CellError, an InputError whose `row` is the index of the text at fault.
    """
    options = options or TableOptions()
    cells = pl.Series(texts, dtype=pl.String).str.strip_chars()
    read = read_times(cells, options.date_order)
    return np.where(read.local, events_to_utc(read.seconds, options.timezone or "UTC"), read.seconds)


def parse_time(text: str, options: TableOptions | None = None, *, source: str = "time") -> float:
    """UTC seconds of one time that a user typed. `source` names the flag in a message."""
    try:
        utc_s = float(parse_times([text.encode(errors="replace").decode()], options)[0])
    except CellError as error:
        raise InputError(f"{source}: {error}") from None
    if np.isnan(utc_s):
        raise InputError(f"{source}: {text!r} {_NOT_A_TIME}")
    return utc_s


def parse_wall_time(text: str, options: TableOptions) -> Floats | None:
    """What the clock read, of a time that `parse_time` takes. None if it names its zone or needs none."""
    read = read_times(pl.Series([text.strip()]), options.date_order)
    return read.seconds if read.local[0] else None


def read_times(cells: pl.Series, order: DateOrder | None = None, *, elapsed: bool = False) -> Readings:
    """`elapsed` also admits seconds counted from the start of a recording."""
    first = next((cell for cell in cells.head(1000) if cell and cell.lower() not in MISSING), "")
    if re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", first) and kind_of(first) in ("epoch", "number"):
        read = _counted(cells, elapsed)
    else:
        read = _written(cells, first, order)
        _zone_midnights(cells, read)
    if (absurd := np.flatnonzero((read.seconds < 0) | (read.seconds > LAST_UTC_S))).size:
        raise CellError(int(absurd[0]), cells[int(absurd[0])], "is not a time between 1970 and 2100")
    return read


def _zone_midnights(cells: pl.Series, read: Readings) -> None:
    """Some writers drop a midnight's offset along with its 00:00:00. It is that of the row beside it."""
    if read.local.all():
        return
    bare = np.flatnonzero(read.local)
    for row in bare[read.seconds[bare] % 86_400 == 0].tolist():
        for other in (row + 1, row - 1):
            offset = 0 <= other < len(cells) and ":" not in cells[row] and _OFFSET.search(cells[other] or "")
            if not offset:
                continue
            utc_s = read.seconds[row] - (zone_offset_s(offset[1]) or 0)
            if abs(read.seconds[other] - utc_s) <= 3600:  # Further off, the clocks may have changed.
                read.seconds[row], read.local[row] = utc_s, False
                break


def _refuse(cells: pl.Series, bad: Bools, cause: str = _NOT_A_TIME) -> None:
    """Raises for the first `bad` cell that is not merely empty."""
    rows = pl.Series(np.flatnonzero(bad))
    filled = ~cells.gather(rows).str.to_lowercase().is_in(MISSING).fill_null(True)
    if filled.any():
        row = rows.filter(filled)[0]
        raise CellError(row, cells[row], cause)


def _counted(cells: pl.Series, elapsed: bool) -> Readings:
    numbers: Floats = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
    _refuse(cells, ~np.isfinite(numbers))
    usual, never = float(np.nanmedian(numbers)), np.zeros(len(cells), dtype=bool)
    if usual >= 1e8:
        rounded = cells.head(100).str.contains(r"^\d[.,]\d{0,7}[eE]").fill_null(False)
        if rounded.all():
            raise CellError(0, cells[0], "has lost its last digits in a spreadsheet; export the times again")
        per_second = next((10.0**power for power in (0, 3, 6) if usual < 10.0 ** (power + 11)), 1e9)
        _refuse(cells, numbers / per_second < 1e8)
        return Readings(seconds=numbers / per_second, local=never)
    days = np.nanmin(numbers) > 30_000 and np.nanmax(numbers) < 73_000
    if days and not (elapsed and len(numbers) > 1 and np.nanmedian(np.diff(numbers)) >= 0.05):
        seconds = (numbers - _SPREADSHEET_1970) * 86_400
        # Spreadsheets keep few digits of the day, so near-whole seconds are whole ones.
        whole = np.nanmax(np.abs(seconds - seconds.round())) < 0.05
        note = "Times are read as a spreadsheet's day numbers."
        return Readings(seconds=seconds.round(0 if whole else 3), local=~never, note=note)
    if not elapsed:
        _refuse(cells, ~never)
    note = "Times are seconds without a date, and are counted from 1970-01-01."
    return Readings(seconds=numbers.copy(), local=never, note=note)


def _written(cells: pl.Series, first: str, order: DateOrder | None) -> Readings:
    iso = _ISO.fullmatch(first)
    if not iso:
        return _any_spelling(cells, order)
    # Faster than the general way, which takes the rows that are left.
    zone = {None: "", "Z": "Z"}.get(iso[3], "%z")
    layout = f"%Y-%m-%d{iso[1]}%H:%M:%S{'%.f' if iso[2] else ''}{zone}"

    def parse(piece: pl.Series) -> Floats:
        parsed = piece.str.to_datetime(layout, time_unit="us", strict=False, cache=False)
        seconds: Floats = parsed.to_physical().to_numpy() / 1e6
        return seconds

    seconds, local = np.concatenate(each_piece(cells, parse)), np.full(len(cells), not zone)
    rest = np.flatnonzero(~(seconds >= 0))
    if not rest.size:
        return Readings(seconds=seconds, local=local)
    try:
        read = _any_spelling(cells.gather(rest), order)
    except CellError as error:
        error.row = int(rest[error.row])
        raise
    seconds[rest], local[rest] = read.seconds, read.local
    return Readings(seconds=seconds, local=local, note=read.note)


def _parts(cells: pl.Series) -> pl.DataFrame:
    """The text of the date and of the zone, and seconds since midnight (null if the clock is impossible)."""
    clock_at_end = re.search(r" \d\d:\d\d(:\d\d(\.\d+)?)?$", next(iter(cells.head(1)), None) or "")
    if clock_at_end:
        # The usual form of long files can be cut by position, which is ten times faster.
        width, cell = len(clock_at_end[0]), pl.col(cells.name).str
        seconds = r":[0-5][0-9]" * (width > 6) + (rf"\.[0-9]{{{width - 10}}}" if width > 9 else "")
        if cells.str.contains(rf"^[0-9][^:,]*[0-9] (?:[01][0-9]|2[0-3]):[0-5][0-9]{seconds}$").all():
            hour, minute = (cell.slice(start - width, 2).cast(pl.Float64) for start in (1, 4))
            second = cell.tail(width - 7).cast(pl.Float64) if seconds else pl.lit(0)
            return cells.to_frame().select(
                date=cell.head(-width),
                zone=pl.lit(None, pl.String),
                clock_s=hour * 3600 + minute * 60 + second,
            )
    text = cells.str.strip_chars_start("'").str.replace(UNIX_DATE, "$2 $1 $5 $3$4")
    if text.str.contains(COMPACT).any():
        text = text.str.replace(COMPACT, "$1-$2-$3 $4:$5:${6}$7").str.replace(r":($|[Z+\-])", ":00$1")
    parts = text.str.extract_groups(MOMENT).struct.unnest()
    hour, minute = (pl.col(name).cast(pl.Float64).fill_null(0) for name in ("hour", "minute"))
    second = pl.col("second").str.replace("[,:]", ".").cast(pl.Float64).fill_null(0)
    half = pl.col("half").str.head(1).str.to_lowercase()
    clock = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + (half == "p") * 12)
    clock_s = clock * 3600 + minute * 60 + second
    possible = (minute < 60) & (second < 61) & (clock_s <= 86_400)
    return parts.select("date", "zone", clock_s=pl.when(possible).then(clock_s))


def _any_spelling(cells: pl.Series, order: DateOrder | None) -> Readings:
    """A long series has few dates and zones, so Python can judge each while polars does the rows."""

    def condense(piece: pl.Series) -> tuple[pl.Series, pl.DataFrame, pl.DataFrame]:
        parts = _parts(piece)
        return parts["clock_s"], parts["date"].rle().struct.unnest(), parts["zone"].rle().struct.unnest()

    clocks, date_runs, zone_runs = zip(*each_piece(cells, condense), strict=True)
    seconds: Floats = np.concatenate([clock.to_numpy() for clock in clocks])
    dates, zones = pl.concat(date_runs), pl.concat(zone_runs)
    del clocks
    days, note = _days(cells, dates, order, has_clock=bool((seconds > 0).any()))
    day_s = dates["value"].replace_strict(days, default=None, return_dtype=pl.Float64).to_numpy() * 86_400
    seconds += np.repeat(day_s, dates["len"])
    _refuse(cells, np.isnan(seconds))
    for zone in zones["value"].drop_nulls().unique(maintain_order=True):
        rows = _rows_with(zones, zone)
        if (offset_s := zone_offset_s(zone)) is not None:
            seconds[rows] -= offset_s
            continue
        try:
            name = known_timezone(zone.strip("[]() "))
        except InputError:
            _refuse(cells, rows, "names an unknown time zone; write an offset such as +01:00")
        seconds[rows] = events_to_utc(seconds[rows], name)
    return Readings(seconds=seconds, local=_rows_with(zones, None) & ~np.isnan(seconds), note=note)


def _rows_with(runs: pl.DataFrame, value: str | None) -> Bools:
    return np.repeat(runs["value"].eq_missing(value).to_numpy(), runs["len"])


def _days(
    cells: pl.Series, dates: pl.DataFrame, order: DateOrder | None, *, has_clock: bool
) -> tuple[dict[str, int], str]:
    """The day of each text in the runs of `dates`. One order of day and month must fit all of them."""
    days: dict[str, int] = {}
    open_dates: dict[str, dict[DateOrder, int]] = {}
    orders: list[DateOrder] = [order] if order else ["dmy", "mdy", "ymd"]
    for text in dates["value"].drop_nulls().unique(maintain_order=True):
        readings = day_numbers(text)
        if order != "ymd" and len(readings) > 1 and not re.fullmatch(r"\d\d-\d\d-\d\d", text):
            readings.pop("ymd", None)
        if len(readings) == 1 and re.search(r"^\d{4}|[^\W\d]", text):
            days[text] = next(iter(readings.values()))
            continue
        fitting = [one for one in orders if one in readings]
        if not fitting:
            cause = f"does not fit the date order {orders[0]} of this file; see {option('date_order')}"
            _refuse(cells, _rows_with(dates, text), cause if readings else _NOT_A_TIME)
            continue
        orders, open_dates[text] = fitting, readings
    tables = {one: {text: readings[one] for text, readings in open_dates.items()} for one in orders}
    chosen, note = orders[0], ""
    if any(table != tables[chosen] for table in tables.values()):
        spans = {one: max(table.values()) - min(table.values()) for one, table in tables.items()}
        tightest, runner_up = sorted(orders, key=spans.__getitem__)[:2]
        if "dmy" in orders and all("." in text for text in open_dates):
            chosen = "dmy"  # Nobody writes the month first with dots.
        elif 0 < spans[tightest] * 10 < spans[runner_up] and has_clock:
            chosen = tightest
            note = f"Dates are read in the order {chosen}, the only one in which the days follow each other."
        else:
            text = next(text for text, readings in open_dates.items() if len(set(readings.values())) > 1)
            cause = (
                f"can be read in more than one order; give {option('date_order')} as {' or '.join(orders)}"
            )
            _refuse(cells, _rows_with(dates, text), cause)
    return days | tables[chosen], note
