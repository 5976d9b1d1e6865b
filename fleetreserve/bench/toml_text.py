"""Writes TOML in which any string, whoever wrote it, stays one string."""

import re
from collections.abc import Mapping


def _character(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    if character.isprintable():
        return character
    # TOML has no way to write half a surrogate pair.
    code = 0xFFFD if 0xD800 <= ord(character) <= 0xDFFF else ord(character)
    return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value_text(name)


def value_text(value: object) -> str:
    if isinstance(value, str):
        return f'"{"".join(map(_character, value))}"'
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(name)} = {value_text(each)}' for name, each in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    return str(value).lower()


def _lines(table: Mapping[str, object]) -> list[str]:
    lines = []
    for name, value in table.items():
        if isinstance(value, list | tuple) and value and all(isinstance(each, str) for each in value):
            lines += [f"{_key(name)} = [", *(f"    {value_text(each)}," for each in value), "]"]
        else:
            lines.append(f"{_key(name)} = {value_text(value)}")
    return lines


def document(data: Mapping[str, object]) -> str:
    lines = _lines({name: value for name, value in data.items() if not isinstance(value, Mapping)})
    for name, value in data.items():
        if isinstance(value, Mapping):
            lines += ["", f"[{_key(name)}]", *_lines(value)]
    return "\n".join(lines) + "\n"
