"""The files of `config/`, as `init --example` offers them."""

import difflib
import itertools
import re
import secrets
import shlex
from pathlib import Path

from controller.errors import InputError
from fleetreserve.bundle.files import bundled

_PUBLISHED_SECRET = re.compile(r'(?<== )"(?:replace|change)-(?:this|with|me)[\w-]*"')


def _texts() -> dict[str, str]:
    found = {name: path for name, path in bundled().items() if name.startswith("config/")}
    return {path.stem: path.read_text(encoding="utf-8") for path in found.values()}


def _first_sentence(text: str) -> str:
    comments = itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
    return re.split(r"(?<=[.:]) (?=[A-Z ]|$)", " ".join(line[2:] for line in comments))[0].rstrip(".:") + "."


def summaries() -> dict[str, str]:
    return {name: _first_sentence(text) for name, text in sorted(_texts().items())}


def example_name(given: str) -> str:
    """Also takes the path by which the manual names an example."""
    name, names = Path(given).name.lower().removesuffix(".toml"), list(_texts())
    if name not in names:
        close = difflib.get_close_matches(name, names, 1)
        hint = f"did you mean {close[0]}?" if close else "--list-examples names them"
        raise InputError(f"--example: there is no example {given[:64]!r}; {hint}")
    return name


def example(name: str, saved_as: Path) -> str:
    """With fresh secrets in place of the published ones, and with commands that name the new file."""
    own = shlex.quote(saved_as.name) if saved_as.name.isprintable() else f"{name}.toml"
    text = re.sub(
        r"\bconfig/([\w-]+)\.toml", lambda m: own if m[1] == name else f"{m[1]}.toml", _texts()[name]
    )
    return _PUBLISHED_SECRET.sub(lambda _: f'"{secrets.token_hex(16)}"', text)
