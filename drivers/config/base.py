"""Building blocks of every TOML file: the strict base model, field types and the loader."""

import codecs
import difflib
import ipaddress
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    SecretStr,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
)

from controller.errors import InputError

MAX_TOML_BYTES = 32 * 2**20
_SHOWN_ERRORS = 5


class Settings(BaseModel):
    """Unknown keys are errors. The docstring under a field is its entry in the configuration reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
        defer_build=True,
    )


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def _fetch_secret(value: object, info: ValidationInfo) -> object:
    if isinstance(value, dict):
        match value:
            case {"env": str(name)} if len(value) == 1:
                if name not in os.environ:
                    raise ValueError(f"the environment variable {name} is not set")
                value = os.environ[name]
            case {"file": str(name)} if len(value) == 1:
                path = _beside_file(Path(name), info)
                value = read_text(path).strip()
            case _:
                raise ValueError('a secret is text, { env = "NAME" } or { file = "path" }')
    if value == "":
        raise ValueError("the secret is empty")
    return value


class HostPort(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @property
    def reachable(self) -> "HostPort":
        """Where a client on this machine finds a listener on this address."""
        return HostPort({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)


def _parse_address(value: object) -> HostPort:
    if isinstance(value, HostPort):
        return value
    found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", str(value))
    if not found or int(found[3]) > 65535:
        raise ValueError(f'{value!r} is not an address such as "127.0.0.1:8080"')
    return HostPort(found[1] or found[2], int(found[3]))


def known_timezone(name: str) -> str:
    """The IANA spelling of a zone name, whatever its letter case."""
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        for zone in available_timezones():
            if zone.lower() == name.strip().lower():
                return zone
    raise InputError(f"unknown time zone {name!r}; use an IANA name such as Europe/Berlin")


FilePath = Annotated[Path, AfterValidator(_beside_file)]
Secret = Annotated[SecretStr, BeforeValidator(_fetch_secret)]
Address = Annotated[HostPort, PlainValidator(_parse_address), WithJsonSchema({"type": "string"})]
Timezone = Annotated[str, AfterValidator(known_timezone)]


def read_text(path: Path) -> str:
    """A small text file as editors save it: UTF-8 or UTF-16, with or without a mark, any line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_TOML_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_TOML_BYTES // 2**20} MiB")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8-sig")
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line}: is not UTF-8; save the file as UTF-8") from None


def _pasted(text: str, message: str) -> str:
    """Names the character at fault if it only looks right, like a no-break space or a curly quote."""
    place = re.search(r"at line (\d+), column (\d+)", message)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if found.isascii():
        return ""
    return f"; the character there is U+{ord(found):04X} {unicodedata.name(found, '')}".rstrip()


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_pasted(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None


def _place(location: tuple[int | str, ...], data: object) -> str:
    """`charger[2] (cp2).vehicle.target_soc`, without the union tags that pydantic puts in between."""
    text = ""
    for depth, part in enumerate(location, 1):
        if isinstance(part, int) and isinstance(data, list) and part < len(data):
            data = data[part]
            name = data.get("id") if isinstance(data, dict) else None
            text += f"[{part + 1}]" + (f" ({name!r})" if isinstance(name, str) else "")
        elif isinstance(data, Mapping) and (part in data or depth == len(location)):
            data = data.get(part)
            text += f".{part}"
    return text.lstrip(".")


def _all_keys(model: type[BaseModel]) -> set[str]:
    schema = model.model_json_schema()
    return {
        key for table in [schema, *schema.get("$defs", {}).values()] for key in table.get("properties", ())
    }


Model = TypeVar("Model", bound=BaseModel)


def parse_settings(model: type[Model], data: object, *, source: Path | str) -> Model:
    """Validates `data`. If `source` is a path, paths in the data are relative to that file."""
    folder = source.absolute().parent if isinstance(source, Path) else Path()
    try:
        return model.model_validate(data, context={"folder": folder})
    except ValidationError as invalid:
        problems = []
        # Where a key takes a boolean or a table, a fault inside the table is no fault of the boolean.
        errors = [
            e for e in invalid.errors() if not (e["loc"][-1:] == ("bool",) and isinstance(e["input"], dict))
        ]
        for error in errors[:_SHOWN_ERRORS]:
            cause = error["msg"].removeprefix("Value error, ")
            if error["type"] == "extra_forbidden":
                key = str(error["loc"][-1])
                close = difflib.get_close_matches(key.lower(), _all_keys(model) - {key}, 1, 0.75)
                cause = "unknown key" + (f"; did you mean {close[0]}?" if close else "")
            elif error["type"] == "missing":
                cause = "is required"
            elif error["type"] == "string_pattern_mismatch":
                cause = "is empty, too long, or has a character that is not allowed here"
            place = _place(error["loc"], data)
            problems.append(f"{place}: {cause}" if place else cause)
        if len(errors) > _SHOWN_ERRORS:
            problems.append(f"and {len(errors) - _SHOWN_ERRORS} more")
        raise InputError(f"{source}: " + "\n  ".join(problems)) from None


def load_settings(model: type[Model], path: Path) -> Model:
    return parse_settings(model, read_toml(path), source=path)
