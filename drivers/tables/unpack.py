"""From a file as saved (compressed, a workbook, any usual encoding) to UTF-8 text with LF line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

import polars as pl

from controller.errors import InputError
from drivers.tables.options import option

MAX_BYTES = 512 * 2**20
"""Of a file, and of its content once unpacked."""
MAX_ROWS = 12_000_000
MAX_COLUMNS = 512
MAX_CELLS = 60_000_000
MAX_SHEET_CELLS = 20_000_000

_CHUNK = 2**22
_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh9": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_OTHER_ARCHIVES = (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeError)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_content(path: Path, sheet: str | None = None) -> tuple[bytes, bool]:
    """The text, and whether it came from a workbook, whose cells are then separated by tabs."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise _too_large(path)
    try:
        for _ in range(3):
            if stream := next((_STREAMS[magic] for magic in _STREAMS if raw.startswith(magic)), None):
                raw = _inflate(path, stream(io.BytesIO(raw)))
            elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                if "xl/workbook.xml" in archive.namelist():
                    _check_workbook(path, archive)
                    return _sheet_text(path, raw, sheet), True
                raw = _member(path, archive, sheet)
            else:
                return _as_utf8(path, raw), False
    except _DAMAGE as error:
        raise InputError(f"{path}: is damaged, cut short or encrypted: {str(error)[:200]!r}") from None
    raise InputError(f"{path}: is packed more than twice; unpack it first")


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: holds more than the limit of {MAX_BYTES // 2**20} MiB; split the file")


def _inflate(path: Path, stream: io.BufferedIOBase) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if content.tell() + len(chunk) > MAX_BYTES:
            raise _too_large(path)
        content.write(chunk)
    return content.getvalue()


def _choose(path: Path, names: Sequence[str], wanted: str | None, kind: str) -> str:
    fitting = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if len(fitting) == 1:
        return fitting[0]
    if not names:
        raise InputError(f"{path}: is empty")
    problem = f"has several {kind}s" if wanted is None else f"has no {kind} {wanted!r}"
    raise InputError(f"{path}: {problem}; give {option('sheet')} one of {', '.join(map(repr, names[:12]))}")


def _member(path: Path, archive: zipfile.ZipFile, wanted: str | None) -> bytes:
    if "content.xml" in archive.namelist() or "xl/workbook.bin" in archive.namelist():
        raise InputError(f"{path}: this kind of workbook is not read; save it as .xlsx or CSV")
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".pdf", ".md"))
        and not PurePosixPath(name).name.lower().startswith((".", "readme", "licen"))
    ]
    # With one file inside, the option may be meant for that file's sheets.
    name = names[0] if len(names) == 1 else _choose(path, names, wanted, "file")
    if archive.getinfo(name).file_size > MAX_BYTES:
        raise _too_large(path)
    with archive.open(name) as stream:
        assert isinstance(stream, io.BufferedIOBase)
        return _inflate(path, stream)


def _check_workbook(path: Path, archive: zipfile.ZipFile) -> None:
    """The workbook library fills the whole rectangle, so one far cell in a tiny file could exhaust memory."""
    if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
        raise _too_large(path)
    for entry in archive.infolist():
        rows = columns = 0
        with archive.open(entry) as stream:
            tail = b""
            while chunk := stream.read(_CHUNK):  # Reading to the end also checks the stated size.
                if cells := re.findall(rb"""r=["']([A-Z]{1,7})(\d{1,10})["'][^>/]*>""", tail + chunk):
                    letters, numbers = map(set, zip(*cells, strict=True))
                    rows = max(rows, *map(int, numbers))
                    columns = max(columns, *map(_column_number, letters))
                tail = chunk[-200:]
        if columns > MAX_COLUMNS or rows * columns > MAX_SHEET_CELLS:
            raise InputError(
                f"{path}: a sheet of {rows:,} rows and {columns:,} columns is past the limit of "
                f"{MAX_COLUMNS} columns and {MAX_SHEET_CELLS:,} cells"
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheet_text(path: Path, raw: bytes, wanted: str | None) -> bytes:
    import fastexcel

    try:
        book = fastexcel.read_excel(raw)
        names = book.sheet_names if wanted is None else [_choose(path, book.sheet_names, wanted, "sheet")]
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in names
        }
        # A cover sheet or a sheet of remarks is no rival to the table.
        tables = [name for name, sheet in sheets.items() if sheet.width > 1 and sheet.height]
        frames = {name: sheets[name].to_polars() for name in tables or names[:1]}
    except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
        raise InputError(f"{path}: is not a readable workbook: {str(error).splitlines()[0]!r}") from None
    dated = [name for name, frame in frames.items() if _has_series(frame)]
    cells = frames[_choose(path, dated or list(frames), None, "sheet")]
    # A time of day alone is stored as a time on the calendar's day zero.
    plain = pl.all().str.replace(r"^1899-12-3[01] ", "").str.replace_all(r'[\t\r\n"]', " ")
    return cells.select(plain).write_csv(include_header=False, separator="\t", quote_style="never").encode()


def _has_series(cells: pl.DataFrame) -> bool:
    return any((column.head(300).str.count_matches(r"\d") >= 6).sum() >= 2 for column in cells)


def _as_utf8(path: Path, raw: bytes) -> bytes:
    if raw.startswith(_OTHER_ARCHIVES):
        raise InputError(f"{path}: this kind of archive is not read; unpack it, or use zip or gzip")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[0:400:2], raw[1:400:2]
    if not encoding and abs(even.count(0) - odd.count(0)) > len(even) / 2:
        encoding = "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    if encoding:
        raw = raw.decode(encoding, "replace").encode()
    if not raw.isascii():
        raw = raw.replace(codecs.BOM_UTF8, b"")  # Joined files have one at each joint.
        try:
            raw.decode()
        except UnicodeDecodeError:
            # Digits, dates and separators are the same in every legacy code page.
            raw = raw.decode("cp1252", "replace").encode()
    if raw.endswith((b"\0", b"\x1a")):  # Left by a logger that lost power, and by DOS.
        raw = raw.rstrip(b"\0\x1a")
    if re.search(rb"[\0-\x08\x0e-\x19]", raw[:4096]):
        raise InputError(f"{path}: is not a text table or a workbook (it holds binary data)")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not raw or raw.isspace():
        raise InputError(f"{path}: is empty")
    return raw
