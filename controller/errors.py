"""The one error that means "the user can fix this"."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause; commands print it and exit 2."""
