"""Names and foreign text in messages."""

from collections.abc import Sequence

NAMED = 3


def printable(text: str) -> str:
    """`text` with line breaks and terminal escapes spelt out, since it may come from a file or a charger."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def listed(names: Sequence[str], count: int | None = None) -> str:
    """The first few names. `count` is how many there are, if `names` has been cut short already."""
    more = (len(names) if count is None else count) - NAMED
    return ", ".join(names[:NAMED]) + (f" and {more:,} more" if more > 0 else "")
