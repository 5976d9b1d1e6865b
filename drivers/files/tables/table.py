"""A table from a file as people save it. Every error names the file, the line and the value."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from controller.arrays import Bools, Floats
from controller.errors import InputError
from drivers.config.base import known_timezone
from drivers.config.table import DateOrder, DecimalMark, TableOptions, option
from drivers.files.tables.cells import LINE, cut, detect
from drivers.files.tables.errors import CellError
from drivers.files.tables.numbers import parse_numbers, shown_marks
from drivers.files.tables.spelling import CLOCK_SPAN, DATED, MISSING, SPAN, Kind, header_zone, words
from drivers.files.tables.times import Readings, read_times
from drivers.files.tables.unpack import read_content
from drivers.files.tables.zones import both_readings, ends_to_utc, events_to_utc, series_to_utc

TIME_NAMES = ("time", "timestamp", "datetime", "utc", "dtm", "start", "start time", "date", "zeit", "t")
START_NAMES = ("start", "start time", "start date", "from", "valid from", "delivery start", "begin", "von")
_END_NAME = r"\b(end|ende|to|until|stop|bis|fin)\b|^end|end$"
_USUAL_MARK: dict[str, DecimalMark] = {";": "comma"}
_MIDNIGHT = r"[ T]00:00(:00(\.0+)?)?$"
# Words that may follow a name without changing what it means. Other units must be asked for by name.
_QUALIFIER = re.compile(r"( (utc|gmt|cet|cest|local|iso|8601))+$")


@dataclass(frozen=True, kw_only=True)
class Table:
    """Columns are known by their index, which `find` and `column` give. Rows keep the file's order."""

    path: Path
    options: TableOptions
    names: tuple[str, ...]
    """As written; "column 1" and so on where there is none."""
    has_header: bool
    kinds: tuple[Kind, ...]
    """What each column mostly holds near the top of the file."""
    title: tuple[str, ...]
    """The lines above the header."""
    separator: str
    """Empty for a workbook."""
    cells: pl.DataFrame
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out so far, as sentences for the user."""
    sought: set[int] = field(default_factory=set)
    """The columns that `find` has given so far."""

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, *aliases: str) -> int | None:
        """The column of the first alias that names one, whatever the case, accents and punctuation."""
        keys = [_QUALIFIER.sub("", words(name)).replace(" ", "") for name in self.names]
        full = [words(name).replace(" ", "") for name in self.names]
        for alias in aliases:
            for known in (full, keys):
                found = [n for n, key in enumerate(known) if key == words(alias).replace(" ", "")]
                if known is full and any(not self.raw(n).equals(self.raw(found[0])) for n in found[1:]):
                    raise InputError(f"{self.path}: has {len(found)} columns named {self.names[found[0]]!r}")
                if found:
                    self.sought.update(found)
                    return min(found, key=lambda n: header_zone(self.names[n]) != "UTC")
        return None

    def column(self, *aliases: str) -> int:
        """`find`, for a column that must be there."""
        if (found := self.find(*aliases)) is None:
            raise InputError(f"{self.path}: has no column {aliases[0]!r}; {self.listing()}")
        return found

    def chosen(self, key: str) -> int | None:
        """The column that the option `key` names by its name or its number, if the option is set."""
        wanted: str | None = getattr(self.options, key)
        if wanted is None:
            return None
        if wanted in self.names:
            return self.names.index(wanted)
        if wanted in map(str, range(1, len(self.names) + 1)):
            return int(wanted) - 1
        if (found := self.find(wanted)) is None:
            raise InputError(f"{self.path}: {option(key)} names no column: {wanted!r}; {self.listing()}")
        return found

    def time_column(self, *aliases: str) -> int:
        """The column that the options name, else an alias's, else the first that holds times."""
        if (found := self.chosen("time_column")) is not None:
            return found
        if (found := self.find(*aliases)) is not None:
            return found
        dated = [n for n, kind in enumerate(self.kinds) if kind in DATED]
        named = self.find(*TIME_NAMES)
        in_utc = [n for n in dated if header_zone(self.names[n]) == "UTC" and self.kinds[n] == "moment"]
        # A log that gives both local time and UTC is unambiguous in the latter.
        if named in dated and (named in in_utc or not in_utc):
            return named
        if dated:
            return (in_utc or sorted(dated, key=lambda n: self.kinds[n] != "moment"))[0]
        if named is None:
            named = self.find("time s", "t s", "seconds", "elapsed", "elapsed s", "epoch", "unix")
        if named is None and not self.has_header:
            return 0
        if named is None:
            raise InputError(
                f"{self.path}: has no time column; give {option('time_column')}; {self.listing()}"
            )
        return named

    def end_column(self, start: int) -> int | None:
        """The column that ends the spans which begin in `start`: "end", "valid_to", "Delivery End (CET)"."""
        named = [n for n, name in enumerate(self.names) if n != start and re.search(_END_NAME, words(name))]
        timed = [n for n in named if self.kinds[n] in (*DATED, "clock")]
        return timed[0] if timed else self.find("end")

    def listing(self) -> str:
        if not self.has_header:
            return f"it has no header and {len(self.names)} columns"
        shown = ", ".join(repr(name[:60]) for name in self.names[:20])
        return f"its columns are {shown}{', ...' if len(self.names) > 20 else ''}"

    def line(self, row: int) -> int:
        return int(self.cells[LINE][int(row)])

    def error(self, row: int, cause: str, column: int | None = None) -> InputError:
        """To raise. With `column`, the cause follows the cell: "... line 7, kw: '-1' is negative"."""
        if column is None:
            return InputError(f"{self.path}: line {self.line(row)}: {cause}")
        return self._located(CellError(int(row), self.raw(column)[int(row)] or "", cause), column)

    def where(self, keep: Bools) -> "Table":
        """Some of the rows, with their line numbers."""
        return replace(self, cells=self.cells.filter(pl.Series(keep)), notes=list(self.notes))

    def assuming(self, date_order: DateOrder) -> "Table":
        """The table of a publisher whose order of day and month is known; the user's option still wins."""
        order = self.options.date_order or date_order
        return replace(self, options=self.options.model_copy(update={"date_order": order}))

    def raw(self, column: int) -> pl.Series:
        return self.cells[str(column)].cast(pl.String)

    def texts(self, column: int) -> list[str]:
        """Trimmed; "" where the cell is empty or says NA."""
        return ["" if not cell or cell.lower() in MISSING else cell for cell in self.raw(column)]

    def numbers(self, column: int, *, unit: str = "", thousands: bool = True) -> Floats:
        """NaN where the cell is empty or says NA. Cells may carry `unit`.

        Without `thousands`, for values known to be small, either mark is a decimal mark.
        """
        cells, decimal = self.raw(column), self.options.decimal
        if not self.separator and not cells.str.contains(",", literal=True).any():
            decimal = "point"  # A workbook's numbers, as opposed to its texts, have no locale.
        with self._at(column):
            return parse_numbers(
                cells,
                decimal=decimal,
                elsewhere=self._proved_mark if thousands else None,
                usual=_USUAL_MARK.get(self.separator, "point"),
                unit=unit,
                thousands=thousands,
            )

    def zone(self, column: int, default: str | None = None) -> str | None:
        """The zone of the column's times that name none: the option's, the header's, or `default`."""
        partner = self._date_and_clock(column) or (column,)
        stated = header_zone(" ".join(self.names[n] for n in partner))
        for line in self.title:
            if not stated and re.search(r"time ?zone|zeitzone|times? (are |is )?in\b", line, re.I):
                stated = header_zone(line)
        try:
            return self.options.timezone or (stated and known_timezone(stated)) or default
        except InputError as error:
            raise InputError(f"{self.path}: {error}, with {option('timezone')}") from None

    def times(
        self,
        column: int,
        *,
        required: bool = True,
        series: bool = True,
        zone: str | None = None,
        elapsed: bool = False,
    ) -> Floats:
        """UTC seconds. A date column and its time-of-day column are read together, given either.

        Unless `required`, an empty cell is NaN. In a `series`, the order of rows tells the two passes of the
        repeated autumn hour apart, and a time in the skipped spring hour is refused; pass False for events
        in no order. `zone` is the default zone, and `elapsed` admits plain seconds from a recording's start.
        """
        read = self._read(column, self._time_text(column), elapsed)
        if required and (empty := np.flatnonzero(np.isnan(read.seconds))).size:
            raise self.error(empty[0], f"has no time in {self.names[column]!r}")
        return self._to_utc(column, read, series, zone)

    def spans(
        self,
        column: int,
        end_column: int | None = None,
        *,
        zone: str | None = None,
        blank: Bools | None = None,
    ) -> tuple[Floats, Floats]:
        """UTC start and end, from two columns or from cells such as "01.01.2025 00:00 - 01.01.2025 01:00".

        The end is NaN where there is none. It may be a time of day alone, on the start's date or the next.
        Rows marked `blank` may lie in the skipped spring hour, where publishers pad a day; they start at NaN.
        """
        pair = self._date_and_clock(column)
        cells = self.raw(pair[1] if pair else column).str.replace(CLOCK_SPAN, "$1 - $2")
        halves = cells.str.extract_groups(SPAN).struct
        starts = self._time_text(column, halves.field("start").fill_null(cells))
        ends = halves.field("end")
        if end_column is not None:
            alone = self.kinds[end_column] == "clock" and self.kinds[end_column - 1] != "date"
            ends = self.raw(end_column) if alone else self._time_text(end_column)
        undated = ends.str.contains(r"^\d\d?:\d\d").fill_null(False)
        day = starts.str.replace(r"[T ]+\d\d?:\d\d.*$", "")
        ends = (day + " " + ends).zip_with(undated, ends)
        # Read as one column, so that starts and ends agree on the order of day and month.
        try:
            both = read_times(pl.concat([starts, ends]), self.options.date_order)
        except CellError as error:
            at_end, error.row = divmod(error.row, len(self))
            raise self._located(error, end_column if at_end and end_column is not None else column) from None
        self._note(both.note)
        (start_s, end_s), (start_local, end_local) = np.split(both.seconds, 2), np.split(both.local, 2)
        if (empty := np.flatnonzero(np.isnan(start_s))).size:
            raise self.error(empty[0], f"has no time in {self.names[column]!r}")
        # ENTSO-E ends the year's last hour at 00:00 of the same date.
        wraps = undated.to_numpy() | (
            (end_s % 86_400 == 0) & (end_column is None) & (start_local == end_local)
        )
        end_s = end_s + 86_400 * (wraps & (end_s <= start_s - 3600 * (end_s % 86_400 > 0)))
        if blank is not None:
            start_s[blank & np.isnan(both_readings(start_s, self.zone(column, zone) or "UTC")[0])] = np.nan
        start_utc_s = self._to_utc(column, Readings(seconds=start_s, local=start_local), True, zone)
        end_utc_s = ends_to_utc(start_utc_s, start_s, end_s, self.zone(column, zone) or "UTC")
        return start_utc_s, np.where(end_local, end_utc_s, end_s)

    @cached_property
    def _proved_mark(self) -> DecimalMark | None:
        """The one decimal mark that the top of the file proves, if any."""
        proved: set[DecimalMark] = set()
        for column in (n for n, kind in enumerate(self.kinds) if kind == "number"):
            cells = self.raw(column).head(2000)
            # 50.012 in a column of Hz is no fifty thousand; one more digit makes that plain.
            in_hz = re.search(r"\b(hz|frequency)\b", words(self.names[column]))
            proved.update(shown_marks(cells + "0" if in_hz else cells))
        return proved.pop() if len(proved) == 1 else None

    def _date_and_clock(self, column: int) -> tuple[int, int] | None:
        clocks = [n for n, kind in enumerate(self.kinds) if kind == "clock"]
        dates = [
            n
            for n, kind in enumerate(self.kinds)
            if kind == "date" or (kind == "moment" and clocks and self.raw(n).str.contains(_MIDNIGHT).all())
        ]
        if column in dates and clocks and (column + 1 in clocks or len(dates) == 1):
            return column, column + 1 if column + 1 in clocks else clocks[0]
        if column in clocks and dates and (column - 1 in dates or len(dates) == 1):
            return column - 1 if column - 1 in dates else dates[0], column
        return None

    def _time_text(self, column: int, clock: pl.Series | None = None) -> pl.Series:
        pair = self._date_and_clock(column)
        if clock is None:
            clock = self.raw(pair[1] if pair else column)
        if pair is None:
            if self.kinds[column] == "clock":
                raise self.error(0, "is a time of day without a date; add a date column", column)
            return clock
        date = self.raw(pair[0])
        date = date if self.kinds[pair[0]] == "date" else date.str.replace(_MIDNIGHT, "")
        known = pl.when(~date.is_in(["NA", "N/A", "-"])).then(date)
        return pl.select(pl.concat_str(known, clock, separator=" ")).to_series()

    def _read(self, column: int, cells: pl.Series, elapsed: bool) -> Readings:
        with self._at(column):
            read = read_times(cells, self.options.date_order, elapsed=elapsed)
        self._note(read.note)
        return read

    def _to_utc(self, column: int, read: Readings, series: bool, default: str | None) -> Floats:
        if not read.local.any():
            return read.seconds
        zone = self.zone(column, default)
        if zone is None:
            self._note("Times name no zone and are taken as UTC; --timezone sets another.")
        elif zone != "UTC":
            self._note(f"Times are read as local time in {zone}.")
        if zone in (None, "UTC"):
            return read.seconds
        wall_s = read.seconds if read.local.all() else np.where(read.local, read.seconds, np.nan)
        utc_s, unsure = series_to_utc(wall_s, zone) if series else (events_to_utc(wall_s, zone), [])
        if (skipped := np.flatnonzero(np.isnan(utc_s) & ~np.isnan(wall_s))).size:
            cause = f"does not exist in {zone}, whose clocks skip that hour; check {option('timezone')}"
            raise self._located(
                CellError(int(skipped[0]), self._time_text(column)[int(skipped[0])], cause), column
            )
        for row in unsure:
            self._note(f"Line {self.line(row)} is in the hour that occurs twice, and is read as the first.")
        np.copyto(utc_s, read.seconds, where=~read.local)
        return utc_s

    def _note(self, note: str) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def _located(self, error: CellError, column: int) -> InputError:
        name = self.names[column][:60]
        return InputError(
            f"{self.path}: line {self.line(error.row)}, {name if name.isprintable() else repr(name)}: {error}"
        )

    @contextmanager
    def _at(self, column: int) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            raise self._located(error, column) from None


def read_table(path: Path, options: TableOptions | None = None) -> Table:
    """Reads CSV, text or .xlsx, plain or compressed, that has at least one row of data."""
    options = options or TableOptions()
    return parse_table(path, *read_content(path, options.sheet), options)


def parse_table(path: Path, text: bytes, from_workbook: bool, options: TableOptions) -> Table:
    """The second half of `read_table`, for a reader that must look at the text first."""
    try:
        text, layout = detect(text, from_workbook)
        cells, notes = cut(text, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    header = layout.header or ("",) * len(layout.kinds)
    return Table(
        path=path,
        options=options,
        names=tuple(name or f"column {number}" for number, name in enumerate(header, 1)),
        has_header=bool(layout.header),
        kinds=layout.kinds,
        title=layout.title,
        separator="" if from_workbook else layout.separator,
        cells=cells,
        notes=notes,
    )
