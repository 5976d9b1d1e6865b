"""Whether a site's meter can be believed, by the site's limits and by how it follows the chargers."""

import logging
import math
from collections import deque
from typing import NamedTuple

from controller.sites.site import Site

log = logging.getLogger(__name__)

MOVE_KW = 2.0
"""The least change of the chargers' power that says anything about the meter."""
# A limit may be set well below the connection's rating, and even at zero.
_OVERLOAD, _OVERLOAD_KW = 5, 50.0
_PROVEN_OVERLOAD = 10
_IN_A_ROW = 3
_DISTRUST_S = 900.0
_LAG_S = 2.0
_STEADY_KW = 0.3
# The start of a move is kept recent, so that few changes of other load fall within it.
_RENEW_S, _LONGEST_MOVE_S = 10.0, 90.0
_OVERLOADED_S = 30.0
_SCALE = "check its scale (an MQTT meter in watts needs scale = 0.001) or its profile"
_SIGN = "check its sign (reversed = true turns it round)"


class _Pair(NamedTuple):
    """A reading, and what the chargers drew about then, give or take half of `spread_kw`."""

    at_s: float
    meter_kw: float
    chargers_kw: float
    spread_kw: float


class Credibility:
    """No single reading tells export from a wrong sign or scale. A change of the chargers' power does."""

    def __init__(self, site: Site) -> None:
        self.proven = False
        """The meter has followed a change of the chargers' power."""
        self.doubt = ""
        """The remedy, while the meter is held to be wrong."""
        self._site = site
        phases_kw = 3 * site.phase_a * site.voltage_v / 1000
        self._import_kw = min(site.import_kw, phases_kw)
        sizes_kw = (self._import_kw, phases_kw, site.export_kw, site.other_load_kw)
        size_kw = max(kw for kw in sizes_kw if math.isfinite(kw) or kw == self._import_kw)
        self._most_kw = max(_OVERLOAD * size_kw, size_kw + _OVERLOAD_KW)
        self._chargers: deque[tuple[float, float, float]] = deque()
        self._start: _Pair | None = None
        self._last: _Pair | None = None
        self._lowest_kw = self._highest_kw = self._noise_kw = self._believed_kw = 0.0
        self._outliers = self._contradictions = self._unclear = 0
        self._doubted_s = self._warned_s = -math.inf
        self._overloaded_since_s = math.inf

    def see_chargers(self, now_s: float, least_kw: float, most_kw: float, *, regrouped: bool) -> None:
        """Call every tick, before `believes`. At a `regrouped` site the sum has changed with no move."""
        if regrouped:
            self._chargers.clear()
            self._start = None
        self._chargers.append((now_s, least_kw, most_kw))
        while now_s - self._chargers[0][0] > _LAG_S:
            self._chargers.popleft()
        # Only a move can clear a wrong sign, but the doubt must not keep idle chargers from making one.
        if self.doubt == _SIGN and max(most_kw, -least_kw) >= MOVE_KW:
            self._doubted_s = now_s
        if now_s - self._doubted_s > _DISTRUST_S:
            self.doubt = ""

    def believes(self, now_s: float, at_s: float, power_kw: float, peak_kw: float) -> bool:
        """`peak_kw` is the power, or that of three phases like the busiest one if this is further from 0."""
        if self._last is None or at_s != self._last.at_s:
            least_kw = min(sample[1] for sample in self._chargers)
            most_kw = max(sample[2] for sample in self._chargers)
            pair = _Pair(at_s, power_kw, (least_kw + most_kw) / 2, most_kw - least_kw)
            if now_s - at_s <= _LAG_S:
                self._follow(now_s, pair)
            self._check_size(now_s, pair, peak_kw)
            self._check_overload(now_s, pair)
            self._last = pair
        return not (self.doubt or self._outliers)

    def _check_size(self, now_s: float, pair: _Pair, peak_kw: float) -> None:
        most_kw = self._most_kw
        if self.proven:
            # Its unit is right, so it may show an overload, and solar power that grows past any limit.
            most_kw = _PROVEN_OVERLOAD * most_kw if peak_kw > 0 else most_kw
            most_kw += abs(self._believed_kw)
        if abs(peak_kw) <= most_kw + abs(pair.chargers_kw) + pair.spread_kw:
            self._outliers, self._believed_kw = 0, peak_kw
            return
        self._outliers += 1
        if self._outliers >= _IN_A_ROW:
            shown = (
                f"{pair.meter_kw:g} kW" if peak_kw == pair.meter_kw else f"currents worth {peak_kw:.0f} kW"
            )
            self._distrust(now_s, f"it shows {shown}, far beyond the site's limits", _SCALE)

    def _check_overload(self, now_s: float, pair: _Pair) -> None:
        """Chargers that get no room never move, so this may be a wrong meter that cannot be found out."""
        other_kw = pair.meter_kw - pair.chargers_kw
        if self.proven or self.doubt or other_kw <= self._import_kw + _STEADY_KW:
            self._overloaded_since_s = math.inf
            return
        self._overloaded_since_s = min(self._overloaded_since_s, now_s)
        if now_s - self._overloaded_since_s >= _OVERLOADED_S and now_s - self._warned_s >= _DISTRUST_S:
            self._warned_s = now_s
            log.warning(
                "The meter of site %r shows %.1f kW of other load, which leaves the chargers nothing."
                " If that is not so, %s, and %s",
                *(self._site.id, other_kw, _SCALE, _SIGN),
            )

    def _follow(self, now_s: float, pair: _Pair) -> None:
        start, last = self._start, self._last
        if last and max(pair.spread_kw, abs(pair.chargers_kw - last.chargers_kw)) < _STEADY_KW:
            self._noise_kw += (abs(pair.meter_kw - last.meter_kw) - self._noise_kw) / 10
        self._lowest_kw = min(self._lowest_kw, pair.meter_kw)
        self._highest_kw = max(self._highest_kw, pair.meter_kw)
        if start is not None and (age_s := pair.at_s - start.at_s) <= _LONGEST_MOVE_S:
            moved_kw = abs(pair.chargers_kw - start.chargers_kw)
            if moved_kw >= max(MOVE_KW, 4 * start.spread_kw, 4 * pair.spread_kw):
                # A meter that averages needs a few readings to arrive.
                self._unclear += 1
                if not self._judge(now_s, start, pair) and self._unclear < _IN_A_ROW:
                    return
            elif start.spread_kw <= max(pair.spread_kw, _STEADY_KW) and (
                age_s < _RENEW_S or max(moved_kw, pair.spread_kw) >= _STEADY_KW
            ):
                return
        self._start, self._unclear = pair, 0
        self._lowest_kw = self._highest_kw = pair.meter_kw

    def _judge(self, now_s: float, start: _Pair, end: _Pair) -> bool:
        """False if other load may explain what the meter did."""
        moved_kw, shown_kw = end.chargers_kw - start.chargers_kw, end.meter_kw - start.meter_kw
        ratio = shown_kw / moved_kw
        if 0.6 <= ratio <= 1.4 and abs(moved_kw) >= 3 * self._noise_kw:
            if self.doubt:
                log.info("The meter of site %r follows its chargers, and is used again", self._site.id)
            self.proven, self.doubt, self._contradictions = True, "", 0
            self._believed_kw = end.meter_kw
            return True
        # Chargers that give way to other load move after the meter has, so the meter overshoots.
        direct = self._highest_kw - self._lowest_kw <= 1.25 * abs(shown_kw)
        if not direct or abs(shown_kw) < 10 * self._noise_kw:
            return False
        if -1.25 <= ratio <= -0.75:
            remedy = _SIGN
        elif abs(ratio) > 100 or (5e-4 < abs(ratio) < 2e-3 and abs(end.meter_kw) < abs(moved_kw) / 20):
            remedy = _SCALE
        else:
            return False
        self._contradictions += 1
        # Once may be chance, which does no harm if doing without the meter gives the chargers no more.
        harmless = not self.proven and end.meter_kw - end.chargers_kw <= self._site.other_load_kw
        if harmless or self._contradictions >= _IN_A_ROW:
            cause = f"it moved by {shown_kw:+.4g} kW when the chargers moved by {moved_kw:+.1f} kW"
            self._distrust(now_s, cause, remedy)
        return True

    def _distrust(self, now_s: float, cause: str, remedy: str) -> None:
        if remedy != self.doubt:
            log.warning("The meter of site %r counts as silent, as %s: %s", self._site.id, cause, remedy)
        self.proven, self.doubt, self._doubted_s = False, remedy, now_s
