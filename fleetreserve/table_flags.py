"""A command's own flags, laid over its table of the scenario."""

from typing import TypeVar

from controller.errors import InputError
from drivers.settings import Settings, parse_settings

Table = TypeVar("Table", bound=Settings)


def with_flags(table: Table, **flags: object) -> Table:
    """None leaves a key as it is. Errors name the flag, which is the key without `_eur`."""
    given = {key: value for key, value in flags.items() if value is not None}
    data = {key: getattr(table, key) for key in table.model_fields_set} | given
    try:
        return parse_settings(type(table), data, source="command line")
    except InputError as error:
        message = str(error)
        for key in given:
            for end in ":[":
                message = message.replace(
                    f" {key}{end}", f" --{key.removesuffix('_eur').replace('_', '-')}{end}"
                )
        raise InputError(message) from None
