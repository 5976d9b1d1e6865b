"""The chargers' billing backends as one partner, whether a charger is relayed here or by a gateway."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from controller.arrays import rows_where
from controller.fleet.table import Fleet
from drivers.ocpp.backend_state import BackendState, backend_of
from drivers.ocpp.upstream.proxies import Proxies
from drivers.ocpp.upstream.store import FILE_NAME, SET_ASIDE_NAME
from fleetreserve.runtime.text import NAMED, listed


class Backends:
    name = "upstream"

    def __init__(self, fleet: Fleet, proxies: Proxies, *, has_gateways: bool) -> None:
        self._fleet, self._proxies, self._has_gateways = fleet, proxies, has_gateways

    @property
    def counters(self) -> Counter[str]:
        return self._proxies.counters

    def status(self) -> dict[str, Any] | None:
        (states, at_rest), store = self._states(), self._proxies.store
        orphaned = sum(self._proxies.held_without_backend.values())
        set_aside = store.set_aside if store else 0
        if not (states or at_rest or orphaned or set_aside):
            return None
        counts = Counter(backend.state for backend in states.values()) + Counter(connected=at_rest)
        troubled = [(name, backend) for name, backend in states.items() if backend.trouble]
        return {
            "chargers": len(states) + at_rest,
            **{state: counts[state] for state in ("connected", "away", "idle")},
            "held": orphaned + sum(backend.held for backend in states.values()),
            "held_without_backend": orphaned,
            "set_aside": set_aside,
            "troubles": [{"id": name, "held": b.held, "trouble": b.trouble} for name, b in troubled[:NAMED]],
        }

    def conditions(self) -> Iterator[tuple[str, str]]:
        states, _ = self._states()
        if away := [name for name, backend in states.items() if backend.state == "away"]:
            held = sum(states[name].held for name in away)
            cause = f"{states[away[0]].trouble}. Messages held for it: {held:,}"
            yield "upstream_away", f"The backend of {listed(away)} is away: {cause}"
        if stuck := list(self._stuck(states)):
            yield "upstream_stuck", ". ".join(stuck)

    def _stuck(self, states: dict[str, BackendState]) -> Iterator[str]:
        if names := [name for name, backend in states.items() if backend.is_stuck]:
            yield f"The billing messages of {listed(names)} are stuck: {states[names[0]].trouble}"
        if orphaned := self._proxies.held_without_backend:
            yield f"Billing messages are held for a backend that no charger has now: {listed(list(orphaned))}"
        if (store := self._proxies.store) is None:
            return
        if store.failure:
            yield f"{FILE_NAME} cannot be written: {store.failure}"
        if store.set_aside:
            yield f"Backends have refused billing messages. Hand {SET_ASIDE_NAME} to them, and then remove it"

    def _states(self) -> tuple[dict[str, BackendState], int]:
        """Those at rest are only counted, since they are nearly all and relaying waits for this."""
        local = self._proxies.by_charger
        states = {name: proxy.state for name, proxy in local.items() if not proxy.is_at_rest}
        at_rest = len(local) - len(states)
        if self._has_gateways:
            for row in rows_where(~self._fleet.retired).tolist():
                connector = self._fleet.connectors[row]
                if connector.spec.id not in local and (state := backend_of(connector)):
                    states[connector.spec.id] = state
        return states, at_rest
