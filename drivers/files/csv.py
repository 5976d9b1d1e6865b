"""Writes CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(target: Path | TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Streams `rows`. None and NaN become empty cells; text that could be a formula gets a leading `'`."""
    if isinstance(target, Path):
        with target.open("w", encoding="utf-8", errors="replace", newline="") as stream:
            write_csv(stream, header, rows)
        return
    writer = csv.writer(target, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        if _FORMULA.match(value) and not _NUMBER.fullmatch(value):
            value = f"'{value}"
        # The writer leaves a lone CR unquoted, and spreadsheets would start a new row at it.
        return value.replace("\r\n", "\n").replace("\r", "\n")
    return None if value != value else value  # Only NaN differs from itself.
