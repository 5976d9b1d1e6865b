"""Sizes past which a file is refused before it can exhaust memory."""

from controller.errors import InputError

MAX_BYTES = 512 * 2**20
"""Of a file, and of its content once unpacked."""
MAX_LIST_BYTES = 8 * 2**20
"""Of the text of a list, such as of chargers."""
MAX_LINE_BYTES = 2**16
MAX_ROWS = 12_000_000
MAX_COLUMNS = 512
MAX_CELLS = 60_000_000
MAX_SHEET_CELLS = 20_000_000


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_BYTES:
        raise InputError(f"holds more than the limit of {MAX_BYTES // 2**20} MiB; split the file")
