"""The parts of a configuration that the `market` commands need, which hold none of the service's secrets."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from controller.errors import InputError
from controller.reserve.products import Product
from drivers.config.base import Settings, parse_settings, read_toml
from drivers.config.product import ProductSettings
from fleetreserve.commands.common.output import make_out_dir
from fleetreserve.config import BenchConfig, data_dir_of, load_config
from fleetreserve.market.settings import MarketSettings
from markets.documents.rules import reserves_of


class Market(NamedTuple):
    settings: MarketSettings
    product: Product
    data_dir: Path


class _MarketFile(Settings):
    market: MarketSettings
    product: ProductSettings


def load_market(config: Path, out: Path | None = None) -> Market:
    """Also makes `out`, the folder of `--out`, so that a bad one fails before anything is sent."""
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
    if out is not None:
        if out.resolve() == parsed.market.outbox.resolve():
            raise InputError(f"--out: {out} is the outbox, all of which is sent; choose another folder")
        make_out_dir(out)
    return Market(parsed.market, product, data_dir_of(config))


def fleet_span_kw(config: Path, warn: Callable[[str], None]) -> float:
    """Infinite where it is not known. A fault elsewhere in the file must not make anyone miss the gate."""
    try:
        whole = load_config(config, BenchConfig)
    except InputError as error:
        warn(f"the bids are not held against the chargers' rating: {error}")
        return math.inf
    if whole.gateway or not whole.charger:
        return math.inf
    return sum(spec.max_charge_kw + spec.max_discharge_kw for spec in whole.specs())
