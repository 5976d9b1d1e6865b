"""The parsers know a cell's row, and only the table knows its file and line."""

from controller.errors import InputError


class CellError(InputError):
    def __init__(self, row: int, value: object, cause: str) -> None:
        super().__init__(f"{str(value)[:60]!r} {cause}")
        self.row = row
