"""The flags that settle how a file is read, spelt alike in every command. Each defaults to None."""

from typing import Annotated, TypeVar

import typer
from pydantic import ValidationError

from controller.errors import InputError
from drivers.config.table import TableOptions

TimezoneOption = Annotated[
    str | None,
    typer.Option("--timezone", metavar="TZ", help="Zone of times that name none, such as Europe/Berlin."),
]
DateOrderOption = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy|ymd", help="How to read 01/02/2025.")
]
DecimalOption = Annotated[
    str | None, typer.Option("--decimal", metavar="point|comma", help="The file's decimal mark.")
]
SheetOption = Annotated[
    str | None, typer.Option("--sheet", metavar="NAME", help="Sheet of a workbook, or file in a zip archive.")
]
TimeColumnOption = Annotated[
    str | None, typer.Option("--time-column", metavar="NAME", help="Name or number of the time column.")
]
ColumnOption = Annotated[
    str | None, typer.Option("--column", metavar="NAME", help="Name or number of the value column.")
]
NominalHzOption = Annotated[
    float | None, typer.Option("--nominal-hz", metavar="HZ", help="Nominal frequency; default 50 or 60.")
]
UnitOption = Annotated[
    str | None, typer.Option("--unit", metavar="hz|mhz", help="Unit of the frequency or its deviation.")
]

Options = TypeVar("Options", bound=TableOptions)


def reading_options(model: type[Options], **flags: object) -> Options:
    """`reading_options(TraceOptions, timezone=timezone, unit=unit)`; an error names the flag."""
    for key in ("date_order", "decimal", "unit"):
        if isinstance(choice := flags.get(key), str):
            flags[key] = choice.lower()
    try:
        return model.model_validate(flags)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        flag = str(error["loc"][0]).replace("_", "-")
        raise InputError(f"--{flag}: {error['msg'].removeprefix('Value error, ')}") from None
