"""The ways in which chargers spell one tag or vehicle id. Only hashes are kept, so each is hashed.

A car is recognised by the bare form. Habits and past sessions are kept under the spelling that the charger
sent, so the usual ones are needed to export and erase those from before the driver was registered.
"""

import re

from drivers.id_tags import AUTOCHARGE, bare

_MAC = re.compile(r"[0-9a-f]{12}")
# Country, provider, instance and an optional check character (ISO 15118-1).
_EMAID = re.compile(r"([a-z]{2})([0-9a-z]{3})([0-9a-z]{9})([0-9a-z])?")
_HEX_BYTES = re.compile(r"(?:[0-9a-f]{2}){4,10}")


def spellings(written: str) -> list[str]:
    """In lower case, with the bare form first."""
    plain, others = bare(written), []
    if _HEX_BYTES.fullmatch(plain):
        others = [separator.join(re.findall("..", plain)) for separator in ("", ":", "-", " ")]
    if _MAC.fullmatch(plain):
        others += [AUTOCHARGE + other for other in others]
    elif not others and (emaid := _EMAID.fullmatch(plain)):
        for parts in (emaid.groups()[:3], [part for part in emaid.groups() if part]):
            others += [separator.join(parts) for separator in ("", "-", "*")]
    return list(dict.fromkeys([plain, written.strip().casefold(), *others]))
