"""The parts of a configuration that the `market` commands need, which hold none of the service's secrets."""

from pathlib import Path
from typing import NamedTuple

from controller.errors import InputError
from controller.reserve.products import Product
from drivers.config.base import Settings, parse_settings, read_toml
from drivers.config.product import ProductSettings
from fleetreserve.config import data_dir_of
from fleetreserve.market.settings import MarketSettings
from markets.documents.rules import reserves_of


class Market(NamedTuple):
    settings: MarketSettings
    product: Product
    data_dir: Path


class _MarketFile(Settings):
    market: MarketSettings
    product: ProductSettings


def load_market(config: Path) -> Market:
    data = read_toml(config)
    if "market" not in data:
        raise InputError(f"{config}: needs a [market] table with party and outbox; see docs/market.md")
    tables = {"market": data["market"], "product": data.get("product", {})}
    parsed = parse_settings(_MarketFile, tables, source=config)
    product = parsed.product.product()
    try:
        reserves_of(product)
    except InputError as error:
        raise InputError(f"{config}: product.name: {error}") from None
    return Market(parsed.market, product, data_dir_of(config))
