"""Which products a charger is fast enough for, by the rule with which the service makes its offers."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from controller.estimation.reach import Reach, seldom_sampled
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from controller.fleet.traits import Traits
from controller.reserve.products import PRODUCTS, Product
from fleetreserve.bench.analysis import Dynamics

WAYS = ("up", "down")


def adopt_pace(fleet: Fleet, connector: Connector, moves: dict[str, Dynamics], sample_s: float) -> None:
    """The fit is finer than what the service learns in passing, and is the test of what was configured."""
    shown: dict[str, float] = {}
    for move, dynamics in moves.items():
        shown[f"{move}_delay_s"] = round(dynamics.longest_delay_s, 1)
        shown[f"{move}_ramp_kw_per_s"] = float(f"{dynamics.ramp_kw_per_s:.3g}")
    connector.learn(cast(Traits, shown))
    fleet.configure([replace(connector.spec, delay_s=None, ramp_kw_per_s=None)])
    if sample_s > 1.1 * connector.device.sample_s:
        connector.set_device(replace(connector.device, sample_s=round(sample_s, 1)))


def judge_products(
    fleet: Fleet, row: int, span_kw: tuple[float, float], configured: Product
) -> dict[str, dict[str, Any]]:
    """For each product and each of its ways, what arrives of a move across the span that was tested."""
    judged = {}
    for product in (PRODUCTS | {configured.name: configured}).values():
        reach, seldom = Reach.of(fleet, product.full_s), bool(seldom_sampled(fleet, product.full_s)[row])
        whole_kw = span_kw[1] - span_kw[0]
        ways: dict[str, Any] = dict.fromkeys(WAYS)
        for way, from_kw, sign in (("up", span_kw[1], -1), ("down", span_kw[0], 1)):
            if product.directions not in ("both", way):
                continue
            moved_kw = 0.0 if seldom else whole_kw
            if reach is not None:
                to_kw = float(reach.furthest_kw(np.full(fleet.size, from_kw), sign)[row])
                moved_kw = min(moved_kw, abs(to_kw - from_kw))
            enough = moved_kw > 0 and moved_kw >= (1 - product.tolerance) * whole_kw
            ways[way] = {"fast_enough": enough, "kw": round(moved_kw, 2), "of_kw": round(whole_kw, 2)}
        judged[product.name] = {"full_s": product.full_s, "seldom_sampled": seldom, **ways}
    return judged


def shortcomings(name: str, judged: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Reasons to fail for a product, where nothing arrives in time; and notes, where only a part does."""
    within = f"within {judged['full_s']:g} s"
    if judged["seldom_sampled"]:
        return [f"it is sampled too seldom for {name}: no response would show {within}"], []
    short = {way: judged[way] for way in WAYS if judged[way] and not judged[way]["fast_enough"]}
    none = " or ".join(way for way, each in short.items() if not each["kw"])
    return [f"it is too slow for {name}: nothing arrives {within}, {none}"] if none else [], [
        f"It is only partly fast enough for {name}: {each['kw']:.1f} of {each['of_kw']:.1f} kW {way} arrive"
        f" {within}."
        for way, each in short.items()
        if each["kw"]
    ]
