"""Finds what `validate` judges: the delivery in a file or record, the product and the prices."""

import math
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.errors import InputError
from controller.products import Product, product_named
from drivers.prices import MAX_PRICE, read_prices
from drivers.product_settings import ProductSettings
from drivers.settings import Settings, parse_settings, read_toml
from drivers.tables.options import TableOptions
from fleetreserve.record.reading import open_record
from markets.validation.delivery import Delivery
from markets.validation.judge import Price

# Read beyond the time asked for, since an alert state or an outage may reach into it.
_CONTEXT_S = 86_400.0


class _ProductFile(Settings):
    product: ProductSettings


def choose_product(name: str | None, config: Path | None) -> Product:
    """Reads only the [product] table of `config`, so that an auditor needs none of the service's secrets."""
    if config is None:
        if name is None:
            raise InputError("give --product NAME, or --config with a [product] table")
        return product_named(name)
    data = {"product": read_toml(config).get("product", {})}
    product = parse_settings(_ProductFile, data, source=config).product.product()
    if name is not None and name.strip().lower() != product.name.lower():
        raise InputError(
            f"{config}: configures {product.name}, but --product asks for {name!r}; drop one of them"
        )
    return product


def read_record(
    path: Path, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> tuple[Delivery, list[str]]:
    """The delivery around a span of a record, and what was left out of it."""
    with open_record(path) as record:
        columns = record.columns(start_utc_s - _CONTEXT_S, end_utc_s + _CONTEXT_S)
    utc_s, notes = columns["utc_s"], []
    if not len(utc_s):
        raise InputError(f"{path}: the record has no ticks in that time")
    repeated = np.diff(np.maximum.accumulate(utc_s), prepend=-math.inf) == 0
    if repeated.any():
        notes.append(
            f"the clock jumped back to {iso(utc_s[repeated.argmax()])}; "
            f"{repeated.sum()} ticks with times that had already passed are left out"
        )
        columns = {name: column[~repeated] for name, column in columns.items()}
    asked = (columns["utc_s"] >= start_utc_s) & (columns["utc_s"] < end_utc_s)
    if (lacking := columns["utc_s"][asked & (columns["gateways_missing"] > 0)]).size:
        notes.append(
            f"{lacking.size} ticks from {iso(lacking[0])} to {iso(lacking[-1])} lack a gateway's "
            "measurements; whatever it delivered then does not count"
        )
    try:
        return delivery_from(columns), notes
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def delivery_from(columns: dict[str, Floats]) -> Delivery:
    """From `Record.columns`."""
    return Delivery(
        utc_s=columns["utc_s"],
        frequency_hz=columns["frequency_hz"],
        bid_up_kw=columns["bid_up_kw"],
        bid_down_kw=columns["bid_down_kw"],
        baseline_kw=columns["baseline_kw"],
        power_kw=columns["power_kw"],
        signal=columns["signal"],
        injected=columns["injected"] == 1,
        available=columns["available"] != 0,
    )


def read_price(text: str, country: str | None) -> tuple[Price, list[str]]:
    """`text` is a number or a price file."""
    try:
        price = float(text)
    except ValueError:
        if not Path(text).exists():
            raise InputError(f"--price: {text!r} is neither a number such as 12.5 nor a file") from None
        prices = read_prices(Path(text), TableOptions(), country=country)
        if prices.unit == "EUR/MWh":
            raise InputError(
                f"{text}: has energy prices; --price needs capacity prices in EUR/MW/h"
            ) from None
        notes = [f"price file: {note}" for note in prices.notes]
        return lambda start_s, end_s: float(prices.mean(np.array([start_s, end_s]))[0]), notes
    if not 0 <= price <= MAX_PRICE:
        raise InputError(f"--price: {text!r} is not between 0 and {MAX_PRICE:,.0f} EUR/MW/h")
    return price, []
