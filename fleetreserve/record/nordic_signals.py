"""The Nordic operators' signals, worked out from one row of the record, for logs and for telemetry alike.

They have the operators' names. Powers are MW, export is positive, and what is unknown is NaN.
"""

import math
from typing import NamedTuple, TypeAlias

from controller.reserve.bids import PRODUCT_PREFIXES
from controller.reserve.products import Product
from markets.prequalification.nordic_format import SERVICES

Row: TypeAlias = dict[str, float]
"""By the names of `STORED_COLUMNS`."""


class Service(NamedTuple):
    product: Product
    prefix: str
    """Of its columns in the record."""

    @property
    def name(self) -> str:
        """The suffix of its signals."""
        return SERVICES[self.product.name]

    def sold_kw(self, row: Row) -> float:
        return row[f"{self.prefix}kw"] if self.prefix else max(row["bid_up_kw"], row["bid_down_kw"])


def services_of(product: Product) -> list[Service]:
    """The product, then those stacked on it. Empty unless it is a Nordic one."""
    if product.name not in SERVICES:
        return []
    return [Service(*each) for each in zip((product, *product.stacked), PRODUCT_PREFIXES, strict=False)]


def fleet_signals(row: Row) -> dict[str, float]:
    baseline_kw = row["baseline_kw"]
    set_point_kw = baseline_kw - sum(_or_zero(row[f"{prefix}nem_kw"]) for prefix in PRODUCT_PREFIXES)
    return {
        "InsAcPow": _export_mw(row["power_kw"]),
        "GridFreq": row["frequency_hz"],
        "CalcBaseline": _export_mw(baseline_kw),
        "ContSetP": _export_mw(set_point_kw),
        "Pmin": _export_mw(baseline_kw + row["available_down_kw"]),
        "Pmax": _export_mw(baseline_kw - row["available_up_kw"]),
    }


def service_signals(row: Row, service: Service, services: list[Service]) -> dict[str, float]:
    """Without their suffix. `Cap` is what was sold."""
    sold_kw, prefix = _or_zero(service.sold_kw(row)), service.prefix
    # The operators' flag is off outside the band, where NEM is only waiting to go on.
    waiting = not service.product.allows_nem(row["frequency_hz"])
    managed = {
        "NEM": 0 if waiting and row[f"{prefix}nem"] == 1 else row[f"{prefix}nem"],
        "NEM_MW": _export_mw(row[f"{prefix}nem_kw"]),
        "AEM": row[f"{prefix}aem"],
    }
    return {
        "Cap": sold_kw / 1000,
        "ContStatus": sold_kw > 0 and row["available"] == 1,
        "Activated": _export_mw(_activated_kw(row, service, services)),
        "ResSize": _endurance_minutes(row, service, services[1:]),
        **(dict.fromkeys(managed, math.nan) if math.isnan(row["reservoir_up_kwh"]) else managed),
    }


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


def _export_mw(charging_kw: float) -> float:
    return -charging_kw / 1000


def _activated_kw(row: Row, service: Service, services: list[Service]) -> float:
    """Its part of the measured response: its request, and a share of the error by the size of that."""
    response_kw = row["power_kw"] - row["baseline_kw"]
    requests_kw = {other.prefix: _or_zero(row[f"{other.prefix}p_reg_kw"]) for other in services}
    requests_kw[""] -= sum(kw for prefix, kw in requests_kw.items() if prefix)  # `p_reg_kw` is of them all.
    weights = {prefix: abs(round(kw, 3)) for prefix, kw in requests_kw.items()}
    if not any(weights.values()):
        weights = {other.prefix: _or_zero(other.sold_kw(row)) for other in services}
    share = weights[service.prefix] / (sum(weights.values()) or math.inf)
    return requests_kw[service.prefix] + share * (response_kw - sum(requests_kw.values()))


def _endurance_minutes(row: Row, service: Service, stacked: list[Service]) -> float:
    """Of full activation, in the direction that has less. NaN for a fleet without a reservoir."""
    if not (sold_kw := service.sold_kw(row)) > 0 or math.isnan(row["reservoir_up_kwh"]):
        return math.nan
    if row[f"{service.prefix}aem"] == 1:
        return 0.0
    left_kwh = {"up": row["reservoir_up_kwh"], "down": row["reservoir_down_kwh"]}
    for other in stacked if not service.prefix else ():  # FCR-N may not count the energy held for FCR-D.
        left_kwh[other.product.directions] -= _or_zero(other.sold_kw(row)) * other.product.endurance_s / 3600
    kwh = left_kwh.get(service.product.directions, min(left_kwh.values()))
    return 60 * max(kwh, 0.0) / sold_kw
