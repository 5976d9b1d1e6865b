"""Alert state, and the time for which a fleet that has spent its endurance in it is excused."""

import numpy as np

from controller.arrays import Bools
from controller.reserve.products import Product
from markets.validation.band import tolerance_band
from markets.validation.timeline import Timeline, runs


def alert_state(line: Timeline, product: Product) -> Bools:
    """From the moment one of the product's limits has been exceeded for its time, until none is exceeded."""
    alert = np.zeros(len(line.utc_s), bool)
    if not product.alert or product.follows_signal:
        return alert
    # Missing readings neither break an excursion nor count towards it.
    known = ~np.isnan(line.value)
    deviation_hz = np.round(np.abs(line.value[known] - product.nominal_hz), 9)
    elapsed_s = np.concatenate([[0.0], np.cumsum(line.seconds[known])])
    calm = np.append(np.flatnonzero(deviation_hz <= min(hz for hz, _ in product.alert)), len(deviation_hz))
    among_known = np.zeros(len(deviation_hz), bool)
    for limit_hz, limit_s in product.alert:
        firsts, ends = runs(deviation_hz > limit_hz)
        triggers = np.maximum(np.searchsorted(elapsed_s, elapsed_s[firsts] + limit_s), firsts)
        for trigger in triggers[triggers < ends]:
            among_known[trigger : calm[np.searchsorted(calm, trigger)]] = True
    alert[known] = among_known
    for first, end in zip(*runs(~known), strict=True):
        alert[first:end] = first > 0 and end < len(alert) and alert[first - 1] and alert[end]
    return alert


def excused_rows(line: Timeline, alert: Bools, product: Product) -> tuple[Bools, Bools]:
    """Where up, and where down, need not be delivered.

    That is from the moment the equivalent of `endurance_s` at full activation has been delivered in one
    alert state, until `recovery_s` after its end.
    """
    up, down = np.zeros(len(alert), bool), np.zeros(len(alert), bool)
    for first, end in zip(*runs(alert), strict=True):
        rows = slice(int(first), int(end))
        part, inside = line[rows], tolerance_band(line, rows, product).inside
        recovered = np.searchsorted(line.utc_s, part.utc_s[-1] + part.seconds[-1] + product.recovery_s)
        for excused, sign, bid_kw in ((up, -1, part.up_kw), (down, 1, part.down_kw)):
            asked_kw = np.maximum(sign * part.request_kw, 0)
            given_kw = np.where(inside, asked_kw, np.clip(sign * part.response_kw, 0, asked_kw))
            share = np.divide(
                given_kw, bid_kw, out=np.zeros(len(bid_kw)), where=part.delivering & (bid_kw > 0)
            )
            spent = int(np.searchsorted(np.cumsum(share * part.seconds), product.endurance_s - 1e-6))
            if spent < len(share):
                excused[first + spent + 1 : recovered] = True
    return up, down
