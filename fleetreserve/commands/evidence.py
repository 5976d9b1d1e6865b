"""Finds the product and the prices by which `validate` judges a delivery."""

from pathlib import Path

import numpy as np

from controller.errors import InputError
from controller.reserve.products import Product, product_named
from drivers.config.base import Settings, parse_settings, read_toml
from drivers.config.product import ProductSettings
from drivers.config.table import TableOptions
from drivers.files.prices.reading import MAX_PRICE, read_prices
from markets.validation.judge import Price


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
