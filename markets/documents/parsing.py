"""XML from outside: bounded in size and depth, with no DTD and so no entities, in any usual encoding."""

import codecs
import re
from collections.abc import Collection
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from controller.errors import InputError

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 16
MAX_ELEMENTS = 100_000
_TOO_LARGE = f"is larger than the limit of {MAX_BYTES // 2**20} MiB"
_MARKS = {  # UTF-32 comes first, since its mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# By which of the first four bytes are zero, as XML starts in ASCII.
_UNMARKED: dict[tuple[bool, ...], str] = {
    (True, True, True, False): "utf-32-be",
    (False, True, True, True): "utf-32-le",
    (True, False, True, False): "utf-16-be",
    (False, True, False, True): "utf-16-le",
}


class Unrelated(InputError):
    """The file is no concern of this market, which is normal in an endpoint's folder."""


class Malformed(InputError):
    """The file is not well-formed, as is any that has only been written in part."""


def _decode(raw: bytes) -> str:
    """Goes by the bytes, since an editor that changes the encoding leaves the declaration as it was.

    Every code and number is ASCII, so a wrong guess can only affect free text.
    """
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if wide := marked or _UNMARKED.get(tuple(byte == 0 for byte in raw[:4])):
        return raw.decode(wide, "replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def parse_xml(raw: bytes, roots: Collection[str]) -> Element:
    """Tags lose their namespace prefix, and each element has its line in the attribute `line`."""
    text = _decode(raw).lstrip("\ufeff")
    if text.strip() and not text.lstrip().startswith("<"):
        raise Unrelated("is not XML")
    # Spaces before the declaration are an error in XML, but a common result of pasting.
    text = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = count = 0

    def check_root(name: str) -> None:
        if _local(name) not in roots:
            raise Unrelated(f"is neither an acknowledgement nor a result: it holds {_local(name)[:60]!r}")
        if len(raw) > MAX_BYTES:
            raise InputError(_TOO_LARGE)

    def refuse_dtd(name: str, *_: object) -> None:
        if name.lower() == "html":
            raise Unrelated("is a web page")
        raise InputError(f"line {parser.CurrentLineNumber}: has a DTD; DTDs and XML entities are refused")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        if not count:
            check_root(name)
        depth, count = depth + 1, count + 1
        if depth > MAX_DEPTH:
            raise InputError(f"line {parser.CurrentLineNumber}: is nested deeper than {MAX_DEPTH} levels")
        if count > MAX_ELEMENTS:
            raise InputError(f"has more than the limit of {MAX_ELEMENTS:,} elements")
        builder.start(_local(name), attributes | {"line": str(parser.CurrentLineNumber)})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_local(name))

    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_dtd
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        if len(raw) > MAX_BYTES:
            raise InputError(_TOO_LARGE) from None
        cause = expat.ErrorString(error.code)
        raise Malformed(f"line {error.lineno}: is cut short or not well-formed XML: {cause}") from None
    return builder.close()
