"""Columns of text to numbers, with either decimal mark."""

import re

import numpy as np
import polars as pl

from controller.arrays import Floats
from drivers.config.table import DecimalMark, option
from drivers.files.tables.errors import CellError
from drivers.files.tables.pieces import each_piece
from drivers.files.tables.spelling import MISSING

MAX_MAGNITUDE = 1e15
_MARKS: dict[DecimalMark, tuple[str, str]] = {"point": (".", ","), "comma": (",", ".")}
_EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _pattern(decimal: DecimalMark) -> str:
    mark, group = _MARKS[decimal]
    whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+)"
    return rf"^[+-]?{whole}(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?$"


def shown_marks(cells: pl.Series) -> list[DecimalMark]:
    """The decimal marks that some cell proves, as 1,5 and 1.234,5 do and 1,234 does not."""
    point, comma = (cells.str.contains(_pattern(mark)) for mark in _MARKS)
    proofs = (point & ~comma, comma & ~point)
    return [mark for mark, proof in zip(_MARKS, proofs, strict=True) if proof.any()]


def parse_numbers(
    cells: pl.Series,
    *,
    decimal: DecimalMark | None = None,
    elsewhere: DecimalMark | None = None,
    usual: DecimalMark = "point",
    unit: str = "",
    thousands: bool = True,
) -> Floats:
    """NaN where a cell is empty or says so.

    The mark is `decimal`, else the one that this column proves. Failing these, 1.234 or 1,234 is judged by
    the mark proved `elsewhere` in the file and the `usual` one for this kind of file, or refused.
    """
    if not (thousands or decimal) and cells.head(100).str.contains(",", literal=True).any():
        values = pl.concat(each_piece(cells, _as_floats))
    else:
        values = pl.concat(each_piece(cells, lambda piece: piece.cast(pl.Float64, strict=False)))
    point_is_safe = decimal == "point" or (not decimal and (not thousands or (elsewhere or usual) == "point"))
    unread = values.null_count() > cells.null_count()
    if unread and point_is_safe:
        unread = not cells.filter(values.is_null()).drop_nulls().str.to_lowercase().is_in(MISSING).all()
    if unread or not point_is_safe:
        plain = _plain(cells, unit)
        if thousands or decimal:
            mark = decimal or _mark(plain, elsewhere, usual)
            digits = plain.str.replace_all(_MARKS[mark][1], "", literal=True)
            digits = digits.set(~plain.str.contains(_pattern(mark)).fill_null(True), "?")
        else:
            digits = plain
        values = _as_floats(digits)
        if len(bad := (values.is_null() & plain.is_not_null()).arg_true()):
            cause = "is not a number"
            if shown_marks(plain[bad[0] : bad[0] + 1]) and plain[bad[0]].strip(".,"):
                cause = f"has another decimal mark than expected; mend it or give {option('decimal')}"
            raise CellError(bad[0], cells[bad[0]], cause)
    numbers: Floats = values.to_numpy(writable=True)
    if (huge := np.flatnonzero((numbers > MAX_MAGNITUDE) | (numbers < -MAX_MAGNITUDE))).size:
        raise CellError(int(huge[0]), cells[int(huge[0])], "is too large a number")
    return numbers


def _as_floats(cells: pl.Series) -> pl.Series:
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _plain(cells: pl.Series, unit: str) -> pl.Series:
    """Without words for "missing", the unit, typographic signs, and blanks between thousands."""
    odd = cells.str.contains(r"[^0-9.,+\-]|^\.$|-$").arg_true()
    if not len(odd):
        return cells
    text = cells.gather(odd)
    missing = text.str.to_lowercase().is_in(MISSING)
    if unit:
        units = re.escape(unit).replace("EUR", "(?:EUR|€)")
        text = text.str.replace(rf"(?i)^(?:{units})\s*|\s*(?:{units})$", "")
    text = (
        text.str.replace(r"^'", "")
        .str.replace(r"^[−–]", "-")
        .str.replace(r"^\(([0-9.,]+)\)$|^([0-9.,]+)-$", "-$1$2")
        .str.replace_all(r"[\s'’]([0-9]{3})\b", "$1")
    )
    return cells.clone().scatter(odd, text.set(missing, None))


def _mark(cells: pl.Series, elsewhere: DecimalMark | None, usual: DecimalMark) -> DecimalMark:
    proved = shown_marks(cells)
    if len(proved) == 1:
        return proved[0]
    if proved:  # The rarer mark is the one to complain of.
        return max(_MARKS, key=lambda mark: cells.str.contains(_pattern(mark)).sum())
    # Taking a mark for thousands is the costly mistake, so it needs both kinds of evidence.
    if elsewhere == usual:
        return usual
    likely = elsewhere or usual
    doubtful = cells.str.contains(_EITHER) & ~cells.str.contains(_MARKS[likely][0], literal=True)
    if len(rows := doubtful.arg_true()):
        cause = f"may have a decimal mark or a thousands mark; give {option('decimal')} as point or comma"
        raise CellError(rows[0], cells[rows[0]], cause)
    return likely
