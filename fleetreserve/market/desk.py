"""The watcher under the name by which the service still imports it."""

from typing import Any

from fleetreserve.market.watcher import MarketWatcher


def MarketDesk(settings: Any, product: Any, operations: Any, recorder: Any, clock: Any) -> MarketWatcher:
    return MarketWatcher(settings, product, operations, operations._forecast, recorder, clock)
