"""Both stages as one compact program. docs/scheduling.md has the equations and the proofs."""

from collections.abc import Iterator

import numpy as np

from controller.arrays import Bools, Floats, Ints
from markets.scheduling.charging import grid_kw
from markets.scheduling.problem import Commitment, Plan, Problem
from markets.scheduling.program import Program, Term

_ROUNDING_KW = 1e-5


def _inverse(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def burning_pays(problem: Problem) -> Bools:
    """Where charging and discharging at once would earn more than it wears: only there is a binary needed."""
    vehicles, rules = problem.vehicles, problem.rules
    each_way = vehicles.efficiency[:, None]
    cost = problem.prices.sell * (1 - each_way**2) + 2 * rules.wear_eur_per_kwh * each_way
    return (cost < 0) & (vehicles.discharge_kw * rules.discharges > 0)


def _groups(problem: Problem, apart: Bools) -> tuple[Ints, Ints]:
    """One member of each group of identical vehicles, and every vehicle's group."""
    parts = [*problem.vehicles.arrays.values(), problem.position_kw, np.cumsum(apart) * apart]
    if problem.commitment and problem.commitment.resale_kw is not None:
        parts.append(problem.commitment.resale_kw)
    _, members, group = np.unique(np.column_stack(parts), axis=0, return_index=True, return_inverse=True)
    return members, group.ravel()


class Model:
    """With `exact` false the program is smaller, but only its linear relaxation means anything."""

    def __init__(self, problem: Problem, *, exact: bool) -> None:
        self.problem, self.program = problem, Program()
        risky = burning_pays(problem)
        self.members, self.group = _groups(problem, np.logical_and(risky.any(axis=1), exact))
        self.risky = risky[self.members]
        self._count = np.bincount(self.group).astype(float)[:, None]
        self._vehicles = problem.vehicles.take(self.members)
        self._charge_kw = self._vehicles.charge_kw
        self._discharge_kw = self._vehicles.discharge_kw * problem.rules.discharges
        self._up, self._down = np.array(problem.rules.offers).reshape(-1, 2).T[:, :, None, None]
        self._add_batteries()
        if problem.rules.reserve_limit == "headroom":
            self._add_headroom()
            self._back_headroom()
        else:
            self._add_shared_rating()
            self._back_shared_rating()
        self._add_trades()
        if problem.commitment:
            self._add_delivery(problem.commitment)
        else:
            self._add_offers(exact)

    def _add_batteries(self) -> None:
        program, vehicles, step_h = self.program, self._vehicles, self.problem.prices.step_h
        into, out_of = vehicles.efficiency[:, None] * step_h, step_h / vehicles.efficiency[:, None]
        wear = self.problem.rules.wear_eur_per_kwh * self._count
        self.charge = program.columns(self._charge_kw, gain=-wear * into)
        self.discharge = program.columns(self._discharge_kw, gain=-wear * out_of)
        lowest = vehicles.floor_kwh.copy()
        highest = np.repeat(vehicles.ceiling_kwh[:, None], lowest.shape[1], axis=1)
        lowest[:, -1] = np.maximum(lowest[:, -1], vehicles.final_kwh)
        lowest[:, 0] = highest[:, 0] = vehicles.start_kwh
        self._stored = program.columns(highest, lower=lowest)
        program.rows(
            np.ones_like(self.risky),
            [
                (1, self._stored[:, :-1]),
                (-1, self._stored[:, 1:]),
                (into, self.charge),
                (-out_of, self.discharge),
            ],
            low=vehicles.driving_kwh,
            high=vehicles.driving_kwh,
        )
        self.charging = program.columns(self.risky, integer=True)
        program.rows(self.risky, [(1, self.charge), (-self._charge_kw, self.charging)], high=0)
        program.rows(
            self.risky, [(1, self.discharge), (self._discharge_kw, self.charging)], high=self._discharge_kw
        )

    def _add_held(self, most_kw: Floats) -> None:
        self._most_kw = most_kw
        self._held = self.program.columns(most_kw)
        self._holds_up, self._holds_down = ((most_kw * side).any(axis=0) for side in (self._up, self._down))

    def _add_headroom(self) -> None:
        """Full activation either way leaves the power within the charger's limits."""
        program, up, down = self.program, self._up, self._down
        most_in, most_out = self._charge_kw, self._discharge_kw
        # If all charging counted, a vehicle could gain up reserve by charging and discharging at once, and
        # it would take a binary in every period to forbid that. Counted after losses, it gains nothing.
        stoppable = np.where(most_out > 0, self._vehicles.efficiency[:, None] ** 2, 1.0)
        while_charging = (most_out + stoppable * most_in) / (up + stoppable * down)
        self._add_held(np.minimum(while_charging, (most_in + most_out) / (up + down)))
        lowering: list[Term] = [(-stoppable, self.charge), (1, self.discharge), (up, self._held)]
        raising: list[Term] = [(1, self.charge), (-1, self.discharge), (down, self._held)]
        program.rows(self._holds_up, lowering, high=most_out)
        program.rows(self._holds_down, raising, high=most_in)

    def _back_headroom(self) -> None:
        """The battery lasts through an activation that starts with the period, and one that ends with it."""
        program, vehicles, hours = self.program, self._vehicles, self.problem.rules.endurance_h
        each_way, floor = vehicles.efficiency[:, None], self._backing_floor_kwh()
        # A vehicle that cannot discharge loses only what it would have stored.
        up_kwh = self._up * hours * np.where(self._discharge_kw > 0, 1 / each_way, each_way)
        down_kwh = self._down * hours * each_way

        def level(share: Floats | float) -> list[Term]:
            """The planned energy once this share of the period has passed."""
            return [(1 - share, self._stored[:, :-1]), (share, self._stored[:, 1:])]

        earliest = min(hours / self.problem.prices.step_h, 1.0)
        for share in sorted({earliest, 1.0}):
            lowest = (1 - share) * floor[:, :-1] + share * floor[:, 1:]
            program.rows(self._holds_up, [*level(share), (-up_kwh, self._held)], low=lowest)
        # Stopping a discharge keeps more in the battery than the same power would charge into it, so only
        # part of the planned fall makes room. Without a fall, the row for the period's end is the tighter.
        highest = vehicles.ceiling_kwh[:, None]
        falls = self._holds_down & ((self._discharge_kw > 0) | (vehicles.driving_kwh > 0))
        program.rows(falls, [*level(earliest * each_way**2), (down_kwh, self._held)], high=highest)
        program.rows(self._holds_down, [*level(1.0), (down_kwh, self._held)], high=highest)

    def _add_shared_rating(self) -> None:
        """The thesis's (14) a day ahead, and its (47) and (48) in balancing."""
        program, up, down = self.program, self._up, self._down
        per_charge, per_discharge = _inverse(self._charge_kw), _inverse(self._discharge_kw)
        able = (self._charge_kw > 0) & ((up == 0) | (self._discharge_kw > 0))
        shares = (up * per_discharge, down * per_charge)
        self._add_held(able * _inverse(np.maximum(*shares) if self.problem.commitment else np.add(*shares)))
        lowering: list[Term] = [(per_discharge, self.discharge), (shares[0], self._held)]
        raising: list[Term] = [(per_charge, self.charge), (shares[1], self._held)]
        if self.problem.commitment:
            program.rows(self._holds_up, lowering, high=1)
            program.rows(self._holds_down, raising, high=1)
        else:
            both = [lowering[0], raising[0], (np.add(*shares), self._held)]
            program.rows(self._holds_up | self._holds_down, both, high=1)

    def _back_shared_rating(self) -> None:
        """The thesis's (3), at both ends of the period."""
        program, vehicles, hours = self.program, self._vehicles, self.problem.rules.endurance_h
        each_way, floor = vehicles.efficiency[:, None], self._backing_floor_kwh()
        up_kwh, down_kwh = self._up * hours / each_way, self._down * hours * each_way
        for edge in (slice(None, -1), slice(1, None)):
            level = (1, self._stored[:, edge])
            program.rows(self._holds_up, [level, (-up_kwh, self._held)], low=floor[:, edge])
            program.rows(
                self._holds_down, [level, (down_kwh, self._held)], high=vehicles.ceiling_kwh[:, None]
            )

    def _backing_floor_kwh(self) -> Floats:
        """A vehicle may start the day below its floor; what it has then backs no up reserve."""
        floor = self._vehicles.floor_kwh.copy()
        floor[:, 0] = np.minimum(floor[:, 0], self._vehicles.start_kwh)
        return floor

    def _add_trades(self) -> None:
        """Transfers are netting: the fleet trades its total, or else each vehicle trades its own power."""
        problem, prices, count = self.problem, self.problem.prices, self._count

        def traded(kw: Floats) -> Floats:
            total: Floats = np.sum(kw * count, axis=0 if problem.rules.transfers else ())
            return total

        position = traded(problem.position_kw[self.members])
        most_sold = np.maximum(traded(self._discharge_kw) + position, 0)
        if problem.commitment and problem.commitment.resale_kw is not None:
            most_sold = np.minimum(most_sold, traded(problem.commitment.resale_kw[self.members]))
        most_bought = np.maximum(traded(self._charge_kw) - position, 0)
        bought = self.program.columns(most_bought, gain=-prices.buy * prices.step_h)
        sold = self.program.columns(most_sold, gain=prices.sell * prices.step_h)
        self.program.rows(
            np.ones(position.shape, dtype=bool),
            [(count, self.charge), (-count, self.discharge), (-1, bought), (1, sold)],
            low=position,
            high=position,
        )

    def _sum_held(self, share: float, offer: Ints) -> None:
        for held, offered in zip(self._held, offer, strict=True):
            terms: list[Term] = [(share * self._count, held), (-1, offered)]
            self.program.rows(np.ones(offered.shape, dtype=bool), terms, low=0, high=0)

    def _add_offers(self, exact: bool) -> None:
        program, prices, rules = self.program, self.problem.prices, self.problem.rules
        starts = np.flatnonzero(np.diff(prices.block, prepend=-1))
        pay = (self._up[:, 0] * prices.up + self._down[:, 0] * prices.down) * prices.step_h
        most = (self._most_kw * self._count).sum(axis=1) * (1 - rules.margin)
        most = self.offerable_kw(np.minimum(np.minimum.reduceat(most, starts, axis=1), rules.max_kw))
        self.offer = program.columns(most, gain=np.add.reduceat(pay, starts, axis=1))
        self._sum_held(1 - rules.margin, self.offer[:, prices.block])
        limited, stepped = (most > 0) & (rules.min_kw > 0), (most > 0) & (rules.step_kw > 0)
        self.offering = program.columns(limited, integer=True)
        program.rows(limited, [(1, self.offer), (-rules.min_kw, self.offering)], low=0)
        program.rows(limited, [(1, self.offer), (-most, self.offering)], high=0)
        if exact:  # Implied once `offering` is 0 or 1, but they tighten the relaxation a great deal.
            where = (self._most_kw > 0) & limited[:, None, prices.block]
            program.rows(
                where, [(1, self._held), (-self._most_kw, self.offering[:, None, prices.block])], high=0
            )
        self.steps = program.columns(np.round(most / (rules.step_kw or np.inf)), integer=True)
        program.rows(stepped, [(1, self.offer), (-rules.step_kw, self.steps)], low=0, high=0)

    def _add_delivery(self, owed: Commitment) -> None:
        program, prices = self.program, self.problem.prices
        up, down = self._up[:, 0], self._down[:, 0]
        sold = np.where(up > 0, owed.plan.offer_up_kw, owed.plan.offer_down_kw)
        excused = np.where(up > 0, owed.excused_up_kw, owed.excused_down_kw)
        penalty = (up * owed.up_penalty + down * owed.down_penalty) * prices.step_h
        pay = (up * prices.up + down * prices.down) * prices.step_h
        program.offset -= float((penalty * sold).sum())
        self.offer = program.columns(sold, gain=pay + penalty)
        self._sum_held(1.0, self.offer)
        dropped = program.columns(sold, gain=-owed.deterrent * (up + down) * prices.step_h)
        program.rows(sold > 0, [(1, self.offer), (1, dropped)], low=sold - excused)

    def offerable_kw(self, kw: Floats) -> Floats:
        """The largest offers up to `kw` that the market takes."""
        rules = self.problem.rules
        if rules.step_kw:
            kw = np.floor((kw + _ROUNDING_KW) / rules.step_kw) * rules.step_kw
        return np.where(kw >= max(rules.min_kw - _ROUNDING_KW, _ROUNDING_KW), kw, 0.0)

    def too_small(self, values: Floats) -> Bools:
        """The offers that a solution of the relaxation has between nothing and the minimum."""
        least_kw = 0.0 if self.problem.commitment else self.problem.rules.min_kw
        return (values[self.offer] > _ROUNDING_KW) & (values[self.offer] < least_kw - _ROUNDING_KW)

    def cuts(self, values: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Sums that are at most 0 in every valid plan but not in `values`: no reserve without an offer."""
        block, count = self.problem.prices.block, self._count[:, 0]
        for kind, period in np.argwhere(self.too_small(values)[:, block]):
            held, most_kw = self._held[kind, :, period], self._most_kw[kind, :, period]
            share = values[self.offer[kind, block[period]]] / self.problem.rules.min_kw
            if (over := values[held] > share * most_kw + _ROUNDING_KW).any():
                switch = self.offering[kind, block[period]]
                yield np.append(held[over], switch), np.append(count[over], -(count * most_kw)[over].sum())

    def change_kwh(self, values: Floats) -> Floats:
        """What charging and discharging do to each group's batteries."""
        each_way, step_h = self._vehicles.efficiency[:, None], self.problem.prices.step_h
        return (values[self.charge] * each_way - values[self.discharge] / each_way) * step_h

    def plan(self, values: Floats) -> Plan:
        """A feasible plan from any solution of the relaxation: flows are netted and offers rounded down."""
        prices = self.problem.prices
        offer, held = np.maximum(values[self.offer], 0), np.maximum(values[self._held], 0)
        if not self.problem.commitment:
            rounded = self.offerable_kw(offer)
            held = held * np.minimum(rounded * _inverse(offer), 1)[:, None, prices.block]
            offer = rounded[:, prices.block]
        power = grid_kw(self.change_kwh(values), self._vehicles.efficiency[:, None], prices.step_h)
        return Plan(
            power_kw=power[self.group],
            stored_kwh=values[self._stored][self.group],
            up_kw=(held * self._up).sum(axis=0)[self.group],
            down_kw=(held * self._down).sum(axis=0)[self.group],
            offer_up_kw=(offer * self._up[:, 0]).sum(axis=0),
            offer_down_kw=(offer * self._down[:, 0]).sum(axis=0),
        )

    def integers(self, plan: Plan) -> tuple[Ints, Floats]:
        """The integer variables and their values in `plan`."""
        columns = [self.charging]
        values: list[Bools | Floats] = [(plan.power_kw[self.members] >= 0) & self.risky]
        if not self.problem.commitment:
            rules, starts = self.problem.rules, np.flatnonzero(np.diff(self.problem.prices.block, prepend=-1))
            offer = np.where(self._up[:, 0] > 0, plan.offer_up_kw, plan.offer_down_kw)[:, starts]
            columns += [self.offering, self.steps]
            values += [(offer > 0) & (rules.min_kw > 0), np.round(offer / (rules.step_kw or np.inf))]
        return np.concatenate(columns, axis=None), np.concatenate(values, axis=None, dtype=np.float64)
