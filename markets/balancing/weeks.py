"""A price file as working weeks of half hours."""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import DAY_S, iso
from controller.errors import InputError
from drivers.files.prices.reading import read_activations, read_prices
from drivers.files.prices.series import Activations, Prices
from drivers.files.tables.table import read_table
from markets.balancing.heuristic import DAY_SLOTS, SLOT_S, WEEK_SLOTS, WORKING_DAYS
from markets.balancing.settings import BalanceScenario
from simulators.fleets.wallclock import to_utc, to_wall

WEEKS_A_YEAR = 50
MAX_YEARS = 30
_LEAST_KNOWN = 0.9
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True, kw_only=True)
class Weeks:
    """Arrays are [week, half hour], from Monday morning to Saturday night."""

    mondays: list[date]
    start_utc_s: Floats
    price: Floats
    """In EUR/MWh; NaN where nothing was activated."""
    volume_mw: Floats
    """NaN if the file has no volumes."""
    series: str
    notes: tuple[str, ...]


def read_weeks(path: Path, scenario: BalanceScenario) -> Weeks:
    """Of each year's 50 weeks from its first Monday, those that the file covers."""
    settings, sources = scenario.balance, _read(path, scenario)
    first_s, last_s = min(s.start_utc_s[0] for s in sources), max(s.end_utc_s[-1] for s in sources)
    span = f"{iso(first_s)} to {iso(last_s)}"
    if last_s - first_s > MAX_YEARS * 366 * DAY_S:
        raise InputError(f"{path}: runs from {span}, which is past the limit of {MAX_YEARS} years")
    mondays = _mondays(*to_wall(np.array([first_s, last_s]), settings.timezone))
    days = np.array([(monday - _EPOCH).days for monday in mondays], dtype=np.float64)
    edges = to_utc(DAY_S * days[:, None] + SLOT_S * np.arange(WEEK_SLOTS + 1), settings.timezone)

    activations = [source for source in sources if isinstance(source, Activations)]
    if activations:
        price, volume_mw, covered = _weighted(activations, edges)
        series = f"downward {' and '.join(dict.fromkeys(settings.reserves))}"
        series += ", weighted by volume" if len(activations) > 1 else ""
    else:
        price = np.array([sources[0].mean(week) for week in edges]).reshape(-1, WEEK_SLOTS)
        volume_mw, covered = np.full_like(price, np.nan), np.isfinite(price).sum(axis=1) > 0
        series = "the file's prices; every half hour that has one counts as activated"
    if not covered.any():
        raise InputError(
            f"{path}: has no whole working week of prices, Monday to Friday, among the {WEEKS_A_YEAR} "
            f"from a year's first Monday; it runs from {span}"
        )
    notes = [note for source in sources for note in source.notes]
    if not covered.all():
        first = mondays[int(np.argmin(covered))]
        notes.append(f"Left out {np.sum(~covered)} week(s) that lack prices, the first from {first}.")
    if covered.sum() != WEEKS_A_YEAR:
        notes.append(f"Yearly figures are {covered.sum()} week(s) scaled to {WEEKS_A_YEAR}.")
    return Weeks(
        mondays=[monday for monday, kept in zip(mondays, covered, strict=True) if kept],
        start_utc_s=edges[covered, :-1],
        price=price[covered],
        volume_mw=volume_mw[covered],
        series=series,
        notes=tuple(dict.fromkeys(notes)),
    )


def _read(path: Path, scenario: BalanceScenario) -> list[Prices]:
    settings, options = scenario.balance, scenario.reading(scenario.balance.reading)
    try:
        found = read_activations(path, options)
    except InputError:
        if read_table(path, options).find("type de reserve") is not None:
            raise
        prices = read_prices(path, options, country=None if options.column else scenario.country)
        if prices.unit == "EUR/MW/h":
            raise InputError(f"{path}: has prices of reserve in EUR/MW, not of energy in EUR/MWh") from None
        if "reserves" in settings.model_fields_set:
            raise InputError(f"{path}: has no reserve types to choose from; leave out the reserves") from None
        return [prices]
    for reserve in settings.reserves:
        if (reserve, "down") not in found:
            known = ", ".join(name for name, direction in found if direction == "down") or "none"
            raise InputError(f"{path}: has no downward {reserve}; its downward series are: {known}")
    return [found[reserve, "down"] for reserve in dict.fromkeys(settings.reserves)]


def _mondays(first_wall_s: float, last_wall_s: float) -> list[date]:
    """The first and last half day may be missing, as they are if the file's days are those of UTC."""
    first = _EPOCH + timedelta(seconds=first_wall_s + DAY_S / 2)
    last = _EPOCH + timedelta(seconds=last_wall_s + DAY_S / 2)
    days = (first + timedelta(days=n) for n in range((last - first).days - WORKING_DAYS + 1))
    return [day for day in days if day.weekday() == 0 and day.timetuple().tm_yday <= 7 * WEEKS_A_YEAR]


def _weighted(sources: list[Activations], edges: Floats) -> tuple[Floats, Floats, Bools]:
    """Price, volume, and the weeks in which nearly every working half hour is known."""
    shape = (len(sources), len(edges), WEEK_SLOTS)
    prices = np.array([[source.mean(week) for week in edges] for source in sources]).reshape(shape)
    volumes = np.array([[source.mean_volume_mw(week) for week in edges] for source in sources]).reshape(shape)
    active = (volumes > 0) & np.isfinite(prices)
    known = (active | (volumes == 0)).all(axis=0)[:, : WORKING_DAYS * DAY_SLOTS]
    volume_mw = np.sum(volumes, axis=0, where=active)
    price = np.sum(prices * volumes, axis=0, where=active) / np.where(volume_mw > 0, volume_mw, np.nan)
    # A quiet week from before a series had prices would otherwise pass for known.
    priced = np.isfinite(prices).any(axis=(0, 2))
    return price.round(6), volume_mw, priced & (known.mean(axis=1) >= _LEAST_KNOWN)
