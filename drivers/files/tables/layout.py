"""Finds the separator, the header and the first row of data in the top of a file."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.files.tables.spelling import DATED, Kind, kind_of

HEAD_LINES = 250
SEPARATORS = ("\t", ";", ",", "|")

_UNIT = re.compile(
    r"[(\[].*[)\]]|-?|m?hz|[km]?(w|wh|v|a|var)|m?s|sec|%|utc|ts|rn|cet|cest|(eur|€).*|[ymdhs:/. -]{8,}", re.I
)


@dataclass(frozen=True, kw_only=True)
class Layout:
    separator: str
    header: tuple[str, ...]
    """Empty if the file has none."""
    header_lines: tuple[str, ...]
    title: tuple[str, ...]
    first_line: int
    """Lines before the data."""
    kinds: tuple[Kind, ...]
    """What each column mostly holds."""
    fit: tuple[int, bool, float]
    """Greater is better: rows with a time, a header as wide as they are, the share of cells understood."""


def split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    return line.startswith(("#", "//", "%")) and not line.upper().startswith("#N")


def find_layout(lines: Sequence[str], separators: Sequence[str] = SEPARATORS) -> Layout | None:
    """None if no separator makes rows with times or numbers of `lines`."""
    tried = (_layout(lines, mark) for mark in separators if any(mark in line for line in lines))
    return max(filter(None, tried), key=lambda layout: layout.fit, default=None)


def _layout(lines: Sequence[str], separator: str) -> Layout | None:
    rows = [split(line, separator) for line in lines]
    kinds = [[kind_of(cell) for cell in row[:64]] for row in rows]
    usable = [n for n, row in enumerate(rows) if len(row) > 1 and not is_comment(lines[n])]
    anchors: tuple[Kind, ...]
    for anchors in (DATED, ("clock", "number")):
        # Later rows weigh a little more: lines such as "Exported,2025-01-01" come before the data.
        votes: Counter[int] = Counter()
        for n in usable:
            votes.update({c: 1000 + n for c, kind in enumerate(kinds[n]) if kind in anchors})
        numeric = sum("number" in kinds[n] for n in usable)
        if votes and (anchors != DATED or max(votes.values()) >= 250 * numeric):
            break
    else:
        return None
    anchor = votes.most_common(1)[0][0]
    data = [n for n in usable if anchor < len(kinds[n]) and kinds[n][anchor] in anchors]
    names = [n for n, row in enumerate(kinds) if _names_columns(row)]
    first = _first_data_row(data, names, kinds, anchor)
    data = [n for n in data if n >= first]
    width = Counter(len(rows[n]) for n in data).most_common(1)[0][0]
    filled = max(sum(map(bool, rows[n])) for n in data)

    above = [n for n in names if n < first and (not is_comment(lines[n]) or len(rows[n]) == width)]
    # A sentence with a comma in it is no header for many columns, nor is the first record of Elexon's files.
    above = [n for n in above if len(rows[n]) * 2 >= filled and rows[n][0] != "HDR"]
    used = [n for n in above if not is_comment(lines[n])][-1:] or above[-1:]
    header = [cell.lstrip("#% ") for cell in rows[used[0]]] if used else []
    if used and used[0] - 1 in above and all(_UNIT.fullmatch(cell) for cell in header):
        upper = rows[used[0] - 1]
        if len(upper) == len(header):
            header = [f"{name} {unit}".strip() for name, unit in zip(upper, header, strict=True)]
            used.insert(0, used[0] - 1)
    # A damaged first row is data, to be refused like any other, and no title.
    for n in range(first - 1, used[-1] if used else -1, -1):
        if n in usable and len(rows[n]) == width and ("number" in kinds[n] or anchors[0] in kinds[n]):
            first = n
    columns = range(len(header) or max(len(rows[n]) for n in data))
    seen = [kind for n in data for kind in kinds[n] if kind != "empty"]
    return Layout(
        separator=separator,
        header=tuple(header),
        header_lines=tuple(lines[n] for n in used),
        title=tuple(line for line in lines[: used[0] if used else first] if line.strip(separator + " ")),
        first_line=first,
        kinds=tuple(_mostly([kind_of(rows[n][c]) for n in data if c < len(rows[n])]) for c in columns),
        fit=(len(data) * (anchors == DATED), len(header) == width, 1 - seen.count("text") / len(seen)),
    )


def _names_columns(row: Sequence[Kind]) -> bool:
    texts = row.count("text")
    unnamed_index = list(row) == ["empty", "text"]
    return (texts >= 2 or unnamed_index) and texts > row.count("number") and not set(row) & {*DATED, "clock"}


def _first_data_row(
    data: Sequence[int], names: Sequence[int], kinds: Sequence[Sequence[Kind]], anchor: int
) -> int:
    """Skips dated title lines: those without the data's numbers that have a header below them."""
    usual = Counter(tuple(kinds[n]) for n in reversed(data)).most_common(1)[0][0]

    def is_like_usual(row: Sequence[Kind]) -> bool:
        pairs = enumerate(zip(row, usual, strict=False))
        return tuple(row) == usual or any(a == b == "number" and column != anchor for column, (a, b) in pairs)

    surely = next(n for n in data if is_like_usual(kinds[n]))
    header = max((n for n in names if n < surely), default=-1)
    return next(n for n in data if n > header)


def _mostly(kinds: Sequence[Kind]) -> Kind:
    counted = Counter(kind for kind in kinds if kind != "empty")
    if counted["moment"] and counted["date"]:  # Midnights are often written as the date alone.
        return "moment"
    return max(counted, key=lambda kind: (counted[kind], kind != "text"), default="empty")
