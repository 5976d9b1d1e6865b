"""A consistent, verified copy of the record, taken while the service writes it."""

import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from controller.errors import InputError
from fleetreserve.record.reading import is_record, open_record
from fleetreserve.record.sold import COPIED

_PAGES_PER_STEP = 4096
# A copy onto the record's own disk must leave the service room to go on.
_SPARE_BYTES = 64 * 2**20


@dataclass(frozen=True, kw_only=True)
class Backup:
    size_bytes: int
    ticks: int
    last_tick_utc_s: float | None


def _row_counts(database: sqlite3.Connection) -> dict[str, int]:
    tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    quoted = {name: name.replace('"', '""') for (name,) in tables}
    return {name: database.execute(f'SELECT count(*) FROM "{quoted[name]}"').fetchone()[0] for name in quoted}


def _flush(path: Path) -> None:
    if os.name == "posix" or path.is_file():  # Windows cannot open a folder.
        descriptor = os.open(path, os.O_RDWR if path.is_file() else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy(data_dir: Path, partial: Path, target: Path, report: Callable[[float], None]) -> dict[str, int]:
    with open_record(data_dir) as record, closing(sqlite3.connect(partial)) as copy:
        source = record.database
        # One read transaction pins a snapshot. Without it, each write of the service restarts the copy.
        source.execute("BEGIN")
        counts = _row_counts(source)
        (size,) = source.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()
        if (free := shutil.disk_usage(partial).free) < size + _SPARE_BYTES:
            raise InputError(
                f"{target}: needs {(size + _SPARE_BYTES) / 1e6:,.0f} MB free, and has {free / 1e6:,.0f} MB"
            )
        try:
            source.backup(copy, pages=_PAGES_PER_STEP, progress=lambda _, left, all_: report(1 - left / all_))
            copy.execute("PRAGMA journal_mode = DELETE")  # One file, readable on read-only media too.
        except sqlite3.OperationalError as error:
            raise InputError(f"{target}: the copy failed: {error}") from None
    return counts


def _mark_as_copy(copy: sqlite3.Connection, utc_s: float, target: Path) -> None:
    """Otherwise a copy would look like the record of a service that died with bids still to deliver."""
    try:
        with copy:
            copy.execute("INSERT OR IGNORE INTO state VALUES (?, ?)", (COPIED, repr(utc_s)))
    except sqlite3.OperationalError as error:
        raise InputError(f"{target}: the copy failed: {error}") from None


@contextmanager
def _new_file(target: Path) -> Iterator[Path]:
    """Yields a file for its owner alone, which gets the target's name only if all goes well."""
    if os.path.lexists(target):
        raise InputError(f"{target}: exists already, and a backup never overwrites")
    try:
        descriptor, name = tempfile.mkstemp(prefix=f"{target.name}.", suffix=".partial", dir=target.parent)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    os.close(descriptor)
    partial = Path(name)
    try:
        yield partial
        _flush(partial)
        partial.rename(target)
        _flush(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def back_up(data_dir: Path, target: Path, report: Callable[[float], None] = lambda _: None) -> Backup:
    """`target` appears complete and verified, or not at all. `report` gets the share copied."""
    began_utc_s = time.time()
    with _new_file(target) as partial:
        counts = _copy(data_dir, partial, target, report)
        with closing(sqlite3.connect(partial)) as copy:
            try:
                (finding,) = copy.execute("PRAGMA integrity_check(1)").fetchone()
                if finding == "ok" and _row_counts(copy) != counts:
                    finding = "rows are missing"
            except sqlite3.Error as error:
                finding = str(error)
            if finding != "ok":
                finding = " ".join(finding.split())
                raise InputError(f"{data_dir}: the record or its copy is damaged ({finding}); none was kept")
            (last_utc_s,) = copy.execute("SELECT max(utc_ms) / 1000.0 FROM ticks").fetchone()
            _mark_as_copy(copy, began_utc_s, target)
    return Backup(size_bytes=target.stat().st_size, ticks=counts["ticks"], last_tick_utc_s=last_utc_s)


def copy_beside(source: Path, target: Path) -> None:
    """Another file of the data folder: a database, or a file that the service only ever replaces whole."""
    with _new_file(target) as partial:
        try:
            if not is_record(source):
                partial.write_bytes(source.read_bytes())
                return
            uri = f"{source.absolute().as_uri()}?mode=ro"
            with closing(sqlite3.connect(uri, uri=True)) as live, closing(sqlite3.connect(partial)) as copy:
                live.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{source}: cannot be copied to {target}: {error}") from None
