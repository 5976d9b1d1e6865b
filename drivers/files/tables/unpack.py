"""From a file as saved (compressed, a workbook, any usual encoding) to UTF-8 text with LF line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from controller.errors import InputError
from drivers.config.table import choose_sheet
from drivers.files.tables.limits import check_size
from drivers.files.tables.workbook import sheet_text

_CHUNK = 2**22
_STREAMS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_OTHER_ARCHIVES = (b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_content(path: Path, sheet: str | None = None, *, as_list: bool = False) -> tuple[bytes, bool]:
    """The text, and whether it came from a workbook, whose cells are then separated by tabs.

    In a list, an empty cell is a choice and a name matters. So `as_list` fills a workbook's merged cells,
    spells out its error cells, and leaves bytes that are no UTF-8 for the caller to decode.
    """
    try:
        check_size(size := path.stat().st_size)
        with path.open("rb") as file:
            # A pipe has no size, and a log may have grown.
            return unpack(file.read(size) + _drain(file), sheet, as_list=as_list)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def unpack(raw: bytes, sheet: str | None, *, as_list: bool = False) -> tuple[bytes, bool]:
    """`read_content` for a file that is in memory. Errors lack the file's name."""
    try:
        for _ in range(3):
            if stream := next((_STREAMS[magic] for magic in _STREAMS if raw.startswith(magic)), None):
                raw = _drain(stream(io.BytesIO(raw)))
            elif raw.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                if "xl/workbook.xml" in archive.namelist():
                    return sheet_text(raw, archive, sheet, as_shown=as_list), True
                raw = _member(archive, sheet)
            else:
                return _as_utf8(raw, guess=not as_list), False
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is damaged, cut short or encrypted: {str(error)[:200]!r}") from None
    raise InputError("is packed more than twice; unpack it first")


def _drain(stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    """Stops at the limit, whatever size a pipe or a compressed stream claims to have."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _member(archive: zipfile.ZipFile, wanted: str | None) -> bytes:
    if "content.xml" in archive.namelist() or "xl/workbook.bin" in archive.namelist():
        raise InputError("this kind of workbook is not read; save it as .xlsx or CSV")
    names = [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".pdf", ".md"))
        and not PurePosixPath(name).name.lower().startswith((".", "readme", "licen"))
    ]
    # With one file inside, the option may be meant for that file's sheets.
    name = names[0] if len(names) == 1 else choose_sheet(names, wanted, "file")
    check_size(archive.getinfo(name).file_size)
    with archive.open(name) as stream:
        return _drain(stream)


def _has_lone_return(raw: bytes) -> bool:
    """Several times faster than counting CRLF in the bytes."""
    codes = np.frombuffer(raw, np.uint8)
    pieces = (codes[start : start + 2**18 + 1] for start in range(0, len(codes), 2**18))
    return raw.endswith(b"\r") or any(((piece[:-1] == 13) & (piece[1:] != 10)).any() for piece in pieces)


def _as_utf8(raw: bytes, *, guess: bool) -> bytes:
    if raw.startswith(_OTHER_ARCHIVES):
        raise InputError("this kind of archive is not read; unpack it, or use zip or gzip")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or encrypted Excel workbook; save it as .xlsx or CSV")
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
            raw = raw.decode("cp1252", "replace").encode() if guess else raw
    if raw.endswith((b"\0", b"\x1a")):  # Left by a logger that lost power, and by DOS.
        raw = raw.rstrip(b"\0\x1a")
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", raw[:4096])) > len(raw[:4096]) / 50:
        raise InputError("is not a text table or a workbook (it holds binary data)")
    if b"\r" in raw and not _has_lone_return(raw):
        raw = raw.translate(None, b"\r")
    elif b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not raw or raw.isspace():
        raise InputError("is empty")
    return raw
