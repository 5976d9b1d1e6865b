"""The cells of an .xlsx sheet that the library wrongly reads as empty: merged ones, and errors."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

from controller.errors import InputError
from drivers.files.tables.limits import MAX_LIST_BYTES

_ERROR = "#VALUE!"
_MAX_XML_BYTES = 8 * MAX_LIST_BYTES


class _Place(NamedTuple):
    row: int
    column: int


def with_hidden_values(text: str, archive: zipfile.ZipFile, sheet: str, *, first_column: int) -> str:
    """`text` is the sheet from its first row and from `first_column`, with tabs between the cells."""
    if len(text) > MAX_LIST_BYTES:
        return text  # Its reader refuses it.
    try:
        faulty, merged = _survey(archive, _part_of(archive, sheet))
    except (ParseError, LookupError):
        raise InputError("is not a readable workbook; save it anew, or as CSV") from None
    rows = [[""] * first_column + line.split("\t") for line in text.split("\n")]
    for row, column in faulty:
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = _ERROR
    _fill(rows, merged)
    return "\n".join("\t".join(cells[first_column:]) for cells in rows)


def _fill(rows: list[list[str]], merged: list[tuple[_Place, _Place]]) -> None:
    filled = [sum(map(bool, cells)) for cells in rows]
    budget = MAX_LIST_BYTES
    for first, last in merged:
        if first.row >= len(rows) or first.column >= len(rows[first.row]):
            continue
        value = rows[first.row][first.column]
        for row in range(first.row, min(last.row + 1, len(rows))):
            columns = range(first.column, min(last.column + 1, len(rows[row])))
            if (budget := budget - 8 - len(columns) * (len(value) + 1)) < 0:
                raise InputError("has too many merged cells; unmerge them, or split the file")
            # What stands alone in its row is a title, and a spare row stays empty.
            if filled[row] > (row == first.row):
                for column in columns:
                    rows[row][column] = rows[row][column] or value


def _elements(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[str, Element]]:
    """Each as it ends, with its tag but not its namespace."""
    if archive.getinfo(part).file_size > _MAX_XML_BYTES:
        raise InputError(f"has a sheet past the limit of {_MAX_XML_BYTES // 2**20} MiB; split the file")
    with archive.open(part) as stream:
        for _, element in iterparse(stream):
            yield element.tag.rpartition("}")[2], element


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    links = {
        element.get("name"): link
        for tag, element in _elements(archive, "xl/workbook.xml")
        for name, link in element.items()
        if tag == "sheet" and name.endswith("}id")
    }
    related = _elements(archive, "xl/_rels/workbook.xml.rels")
    targets = {element.get("Id"): element.get("Target", "") for _, element in related}
    return str(PurePosixPath("/xl", targets[links[sheet]])).lstrip("/")


def _survey(archive: zipfile.ZipFile, part: str) -> tuple[list[_Place], list[tuple[_Place, _Place]]]:
    """The faulty cells, and the corners of each merged range."""
    faulty, merged, row = [], [], -1
    for tag, element in _elements(archive, part):
        if tag == "row":
            # A row or a cell that names no place follows the one before it.
            row = int(element.get("r", row + 2)) - 1
            place = _Place(row, -1)
            for cell in element:
                place = _place(cell.attrib["r"]) if "r" in cell.attrib else _Place(row, place.column + 1)
                if _is_faulty(cell):
                    faulty.append(place)
            element.clear()
        elif tag == "mergeCell":
            corners = element.attrib["ref"].split(":")
            merged.append((_place(corners[0]), _place(corners[-1])))
    return faulty, merged


def _is_faulty(cell: Element) -> bool:
    """An error, or a formula that the program which wrote it has not worked out."""
    parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
    has_result = parts.get("v") or ("v" in parts and cell.get("t") == "str")
    return cell.get("t") == "e" or ("f" in parts and not has_result)


def _place(name: str) -> _Place:
    """From a name such as "C7", counted from zero."""
    if not (found := re.fullmatch(r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6})", name.upper())):
        raise ParseError(name)
    column = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(found[1])))
    return _Place(int(found[2]) - 1, column - 1)
