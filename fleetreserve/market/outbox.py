"""Puts each outgoing document in the endpoint's folder whole and once, wherever the process may die.

A document is first written under a hidden name, and noted in the ledger as staged. It is renamed only after
that is on disk. So a staged document whose hidden file is gone has been handed over.
"""

import contextlib
import os
from pathlib import Path

from controller.errors import InputError
from fleetreserve.market.ledger import Ledger


def _hidden(outbox: Path, name: str) -> Path:
    return outbox / f".{name}.tmp"


def folder_fault(error: OSError, key: str) -> str:
    """`key` is the folder's in `[market]`."""
    if isinstance(error, FileNotFoundError):
        return f"it does not exist; make the folder, mount its share, or correct market.{key}"
    return str(error.strerror)


def _unwritable(outbox: Path, error: OSError) -> InputError:
    return InputError(f"{outbox}: the outbox cannot be written: {folder_fault(error, 'outbox')}")


def make_if_new(ledger: Ledger, outbox: Path) -> bool:
    """Call it inside a transaction. True if it has made the folder.

    A missing parent is a wrong path, and an outbox that has gone since its use is a share that is not
    mounted. Making either would hide that no document leaves.
    """
    if ledger.has_used(outbox):
        return False
    try:
        outbox.mkdir()
    except OSError:  # It exists, or else using it will say what is wrong.
        return False
    return True


def stage(ledger: Ledger, outbox: Path) -> None:
    """Call it inside a transaction, which its InputError then undoes."""
    waiting = ledger.outgoing(staged=False)
    try:
        for name, content in waiting:
            with _hidden(outbox, name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        for name, _ in waiting:
            with contextlib.suppress(OSError):
                _hidden(outbox, name).unlink()
        raise _unwritable(outbox, error) from None
    ledger.mark_staged(outbox)


def hand_over(ledger: Ledger, outbox: Path) -> list[Path]:
    """Returns the files that have appeared. A missing outbox is an error even while nothing waits."""
    with ledger.transaction(writing=False):
        make_if_new(ledger, outbox)
        any_waiting = ledger.outgoing(staged=False) or ledger.outgoing(staged=True)
    try:
        os.scandir(outbox).close()
    except OSError as error:
        raise _unwritable(outbox, error) from None
    if not any_waiting:
        return []
    with ledger.transaction():
        stage(ledger, outbox)
    appeared = []
    with ledger.transaction():
        for name, _ in ledger.outgoing(staged=True):
            try:
                appeared.append(_hidden(outbox, name).rename(outbox / name))
            except OSError as error:
                # A missing folder, such as a share that is not mounted, says nothing about the file.
                if not (isinstance(error, FileNotFoundError) and outbox.is_dir()):
                    raise _unwritable(outbox, error) from None
            ledger.remove_outgoing(name)
    return appeared
