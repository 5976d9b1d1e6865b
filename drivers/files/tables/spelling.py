"""How one date, time of day, zone or number may be spelt. The patterns suit both `re` and polars."""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import Literal

from drivers.config.table import DateOrder

MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "*", "?", ".", "na", "n/a", "n.a.", "n/e", "nan", "-nan", "nat", "null"}
    | {"none", "nil", "<na>", "#n/a", "#nv", "#n/v", "\\n", "missing"}
)
CLOCK = (
    r"(?P<hour>[0-9]{1,2})[:h.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2}(?:[.,:][0-9]+)?))?"
    r"\s*(?P<half>[AaPp]\.? ?[Mm]\.?)?"
)
ZONE = r"\s*(?P<zone>[(\[]?[A-Za-z+\-][A-Za-z0-9_/:+\-()\[\] ]*)?"
MOMENT = rf"^(?P<date>.*?[0-9].*?)(?:(?:[T_]|,?\s+(?:(?:at|um|à|-) )?){CLOCK}{ZONE})?$"
SPAN = r"^(?P<start>.*:[0-9]{2}.*?)(?:\s+(?:[-–]|to)\s+|–)(?P<end>.*:[0-9]{2}.*)$"
CLOCK_SPAN = r"^([0-9]{1,2}:[0-9]{2})-([0-9]{1,2}:[0-9]{2})$"
UNIX_DATE = r"^[A-Za-z]{3} ([A-Za-z]{3}) +([0-9]{1,2}) ([0-9:]{8}) (?:([A-Z]+) )?([0-9]{4})$"
COMPACT = (
    r"^((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])"
    r"[T _]?([0-2][0-9])([0-5][0-9])([0-5][0-9])?(Z|[+.\-].+)?$"
)

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz maerz mars marzo maart mrt marts marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maj maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre desember dezembro",
)
_ZONE_HOURS = {
    **dict.fromkeys(("", "Z", "UT", "UTC", "GMT", "WET"), 0),
    **dict.fromkeys(("CET", "MEZ", "BST", "WEST"), 1),
    **dict.fromkeys(("CEST", "MESZ", "EET"), 2),
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_HEADER_ZONES = (
    (r"\b(cet|cest|mez|mesz)\b", "Europe/Berlin"),
    (r"\b(eet|eest)\b", "Europe/Helsinki"),
    (r"\bwet\b", "Europe/Lisbon"),
    (r"\bbst\b", "Europe/London"),
    (r"\bept\b", "America/New_York"),
    (r"\b(utc|gmt)\b", "UTC"),
)
_NUMBER = re.compile(r"[€$£]? ?[+\-−–]?[.,]?[0-9][0-9.,'’\s]*([eE][+-]?[0-9]+)?\s?(%|€|m?Hz|[kM]Wh?|EUR)?")

Kind = Literal["moment", "date", "clock", "epoch", "number", "text", "empty"]
DATED: tuple[Kind, ...] = ("moment", "date", "epoch")


def words(text: str) -> str:
    """Lower-case words without accents or punctuation: "Fréquence_[Hz]" is "frequence hz"."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", plain.casefold()))


def day_numbers(text: str) -> dict[DateOrder, int]:
    """Days since 1970 in each order of day, month and year that makes a date of `text`."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bde\b", "", text.strip("'").lower())
    parts = re.findall(r"[0-9]+|[^\W\d_]+", words(text)) if len(text) < 50 else []
    if len(parts) == 4 and parts[0].isalpha() and _is_weekday(parts[0]):
        del parts[0]
    if len(parts) == 1 and re.fullmatch(r"(19|20)\d{6}", parts[0]):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    elif re.search(r"[:;|\t+]", text) or (
        "".join(parts).isdigit() and not re.fullmatch(r"\d+([-/.])\s?\d+\1\s?\d+\.?", text)
    ):
        return {}
    if len(parts) != 3:
        return {}
    readings: dict[DateOrder, int] = {}
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    for order in orders:
        day, month, year = (parts[order.index(letter)] for letter in "dmy")
        if len(year) not in (2, 4) or len(day) > 2:
            continue
        try:
            full_year = int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000)
            found = date(full_year, _month(month), int(day))
        except ValueError:
            continue
        readings[order] = (found - date(1970, 1, 1)).days
    return readings


def _is_weekday(word: str) -> bool:
    return re.match("mo|tu|we|th|fr|sa|su|di|mi|do|so|lu|ma|me|je|ve", word) is not None


def _month(word: str) -> int:
    if word.isdigit():
        return int(word) if len(word) <= 2 else 0
    fitting = [n for n, names in enumerate(_MONTHS, 1) if len(word) >= 3 and f" {word}" in f" {names}"]
    return fitting[0] if len(fitting) == 1 else 0


def zone_offset_s(text: str) -> int | None:
    """Seconds ahead of UTC for "Z", "+01:00", "GMT+2" or "(CEST)"; None if it is not a known zone."""
    found = re.fullmatch(
        r"[(\[]?([A-Z]*) ?(?:([+-])(\d\d?):?([0-5]\d)?)?[)\]]?(?:(?<=\d) ?[(\[]?[A-Z][A-Z_/ ]+[)\]]?)?",
        text.strip().upper(),
    )
    if not found or found[1] not in _ZONE_HOURS or not (found[1] or found[2]) or int(found[3] or 0) > 14:
        return None
    shift_s = int(found[3] or 0) * 3600 + int(found[4] or 0) * 60
    return _ZONE_HOURS[found[1]] * 3600 + (-shift_s if found[2] == "-" else shift_s)


def header_zone(name: str) -> str | None:
    """The zone that a column's name states, as in "MTU (CET/CEST)" or "time UTC+1"."""
    if found := re.search(r"\b(Europe|America|Asia|Africa|Australia|Pacific|Atlantic)/[A-Za-z_/]+", name):
        return found[0]
    if found := re.search(r"(?:utc|gmt) ?([+-])0?(\d\d?)(:?00)?(?![\d:])", name.lower()):
        return f"Etc/GMT{'-' if found[1] == '+' else '+'}{found[2]}"  # These names have the opposite sign.
    spaced = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return next((zone for pattern, zone in _HEADER_ZONES if re.search(pattern, spaced)), None)


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """What a cell looks like. This finds a table's shape; the parsers have the last word on each value."""
    cell = cell.strip().lstrip("'")
    if cell.lower() in MISSING:
        return "empty"
    if len(cell) > 100 or not re.search("[0-9]", cell):
        return "text"
    if re.match(COMPACT, cell) or re.match(UNIX_DATE, cell):
        return "moment"
    if re.fullmatch(r"\d(\d{8,9}|\d{12}|\d{15}|\d{18})([.,]\d+)?|1[.,]\d+[eE]\+?(0?9|12)", cell):
        return "epoch"
    if span := re.match(SPAN, cell) or re.match(CLOCK_SPAN, cell):
        cell = span[1]
    if ":" in cell and re.fullmatch(CLOCK + ZONE, cell):
        return "clock"
    if (found := re.match(MOMENT, cell)) and day_numbers(found["date"]):
        return "moment" if found["hour"] else "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"
