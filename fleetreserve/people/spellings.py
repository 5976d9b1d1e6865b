"""The ways in which chargers spell one tag or vehicle id. Only hashes are kept, so each is hashed."""

import re

_MAC = re.compile(r"[0-9a-f]{12}")
# Country, provider, instance and an optional check character (ISO 15118-1).
_EMAID = re.compile(r"([a-z]{2})([0-9a-z]{3})([0-9a-z]{9})([0-9a-z])?")
_HEX_BYTES = re.compile(r"(?:[0-9a-f]{2}){4,10}")
_AUTOCHARGE = "vid:"


def spellings(written: str) -> list[str]:
    """In lower case, with the one that was written first."""
    given = written.strip().casefold()
    bare = re.sub(r"[\s:*-]", "", given.removeprefix(_AUTOCHARGE))
    others = []
    if _HEX_BYTES.fullmatch(bare):
        pairs = re.findall("..", bare)
        others = [bare, ":".join(pairs), "-".join(pairs)]
    if _MAC.fullmatch(bare):
        others += [_AUTOCHARGE + other for other in others]
    elif not others and (emaid := _EMAID.fullmatch(bare)):
        for parts in (emaid.groups()[:3], [part for part in emaid.groups() if part]):
            others += ["".join(parts), "-".join(parts)]
    return list(dict.fromkeys([given, *others]))
