"""Text from a file or a charger, made safe for a terminal or a log."""


def printable(text: str) -> str:
    """`text` with line breaks and terminal escapes spelt out, since it may come from a file or a charger."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
