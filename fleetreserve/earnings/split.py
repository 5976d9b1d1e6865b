"""Shares the money of a day among the operator and the sessions, to the cent.

Each quarter hour is shared exactly, and only the day's sums are rounded. A car earns a few cents in a
quarter hour, so rounding each of those would favour the same cars all day long.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from fleetreserve.earnings.figures import HELD, USAGE
from fleetreserve.earnings.holdings import QUARTER_MS, Block
from fleetreserve.earnings.stints import Stint


class Quarter(NamedTuple):
    """The sold time of one quarter hour, and what the validator makes of it."""

    first_ms: int
    end_ms: int
    revenue_eur: float
    penalty_eur: float
    operator_eur: float
    """The operator's share of revenue less penalty."""
    sold_ms: float
    unpriced_ms: float


class Money(NamedTuple):
    """The fleet's, in cents. These are columns of `days`."""

    revenue_ct: int = 0
    penalty_ct: int = 0
    operator_ct: int = 0
    unassigned_ct: int = 0
    """The vehicles' share of the time in which no vehicle is known to have held anything."""
    sold_ms: int = 0
    unpriced_ms: int = 0

    @property
    def net_ct(self) -> int:
        return self.revenue_ct - self.penalty_ct

    @property
    def vehicles_ct(self) -> int:
        return self.net_ct - self.operator_ct - self.unassigned_ct

    def eur(self, part: str) -> float:
        """Of one of `PARTS`."""
        return int(getattr(self, f"{part}_ct")) / 100


PARTS = ("revenue", "penalty", "net", "operator", "unassigned", "vehicles")


@dataclass(frozen=True, kw_only=True)
class Account:
    money: Money
    stints: list[Stint]
    figures: Ints
    """A row for each stint, and a column for each of `FIGURES`."""


def apportion(total_ct: int, exact_ct: Floats) -> Ints:
    """Whole cents that add up to the total, by the largest remainder. Ties go to the earlier part.

    The exact parts may be negative, and may miss the total by a rounding. A part of zero gets nothing,
    unless all are zero.
    """
    exact_ct = np.round(exact_ct, 6)  # Parts that are equal but for the last bits are a tie.
    cents = np.floor(exact_ct).astype(np.int64)
    takers = np.flatnonzero(exact_ct) if exact_ct.any() else np.array([0])
    takers = takers[np.argsort((cents - exact_ct)[takers], kind="stable")]
    each, rest = divmod(total_ct - int(cents.sum()), takers.size)
    cents[takers] += each
    cents[takers[:rest]] += 1
    return cents


def account(quarters: Sequence[Quarter], blocks: Sequence[Block], until_ms: float) -> Account:
    """Of a day from its start until this time. A quarter hour that is cut counts in proportion to its time.

    The figures of any span are the difference of two of these, so they add up however a day is cut.
    """
    stints, places = _stints(blocks)
    usage, earned_eur = np.zeros((len(USAGE), len(stints))), np.zeros(len(stints))
    holders: dict[int, list[tuple[Ints, Floats]]] = {}
    for block, own in zip(blocks, places, strict=True):
        np.add.at(usage.T, own, block.usage.T * _passed(block.first_ms, block.end_ms, until_ms))
        holders.setdefault(block.first_ms // QUARTER_MS, []).append((own, block.usage[HELD]))

    sums, unassigned_eur = np.zeros(len(Quarter._fields) - 2), 0.0
    for quarter in quarters:
        passed = _passed(quarter.first_ms, quarter.end_ms, until_ms)
        sums += passed * np.array(quarter[2:])
        pool_eur = passed * (quarter.revenue_eur - quarter.penalty_eur - quarter.operator_eur)
        held = holders.get(quarter.first_ms // QUARTER_MS, [])
        if all_held_wh := sum(held_wh.sum() for _, held_wh in held):
            for own, held_wh in held:
                np.add.at(earned_eur, own, pool_eur * held_wh / all_held_wh)
        else:
            unassigned_eur += pool_eur

    revenue_eur, penalty_eur, operator_eur, sold_ms, unpriced_ms = sums.tolist()
    revenue_ct, penalty_ct = round(100 * revenue_eur), round(100 * penalty_eur)
    parts_eur = np.concatenate([[unassigned_eur, operator_eur], earned_eur])
    cents = apportion(revenue_ct - penalty_ct, 100 * parts_eur)
    return Account(
        money=Money(revenue_ct, penalty_ct, int(cents[1]), int(cents[0]), round(sold_ms), round(unpriced_ms)),
        stints=stints,
        figures=np.column_stack([cents[2:], np.rint(usage.T).astype(np.int64)]),
    )


def _passed(first_ms: int, end_ms: int, until_ms: float) -> float:
    return 1.0 if until_ms >= end_ms else max(until_ms - first_ms, 0) / max(end_ms - first_ms, 1)


def _stints(blocks: Sequence[Block]) -> tuple[list[Stint], list[Ints]]:
    """All of them in order, and for each block where its own are in that list."""
    if not blocks:
        return [], []
    rosters = {id(block.roster): block.roster for block in blocks}
    names = sorted({name for roster in rosters.values() for name in roster})
    ranks = {name: rank for rank, name in enumerate(names)}
    ranked = {key: np.array([ranks[name] for name in each], np.int64) for key, each in rosters.items()}
    times = [np.array([block.plug_in_ms, block.since_ms]) for block in blocks]
    times_ms, time_ranks = np.unique(np.hstack(times).ravel(), return_inverse=True)
    name_ranks = np.concatenate([ranked[id(block.roster)][block.rows] for block in blocks])
    if not name_ranks.size:
        return [], [name_ranks] * len(blocks)
    shape = len(names), times_ms.size, times_ms.size
    codes = np.ravel_multi_index((name_ranks, *time_ranks.reshape(2, -1)), shape)
    codes, places = np.unique(codes, return_inverse=True)
    connectors, plug_ins, beginnings = np.unravel_index(codes, shape)
    keys = zip(connectors.tolist(), times_ms[plug_ins].tolist(), times_ms[beginnings].tolist(), strict=True)
    stints = [Stint._make((*names[rank], plug_in_ms, since_ms)) for rank, plug_in_ms, since_ms in keys]
    return stints, np.split(places, np.cumsum([block.rows.size for block in blocks])[:-1])
