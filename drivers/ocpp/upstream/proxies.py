"""The proxies of one central system, and the store that they share."""

import asyncio
import logging
import time
from collections import Counter
from pathlib import Path

from drivers.ocpp.settings import Upstream
from drivers.ocpp.station import Station
from drivers.ocpp.upstream import counters
from drivers.ocpp.upstream.proxy import Proxy
from drivers.ocpp.upstream.store import FILE_NAME, UpstreamStore

log = logging.getLogger(__name__)
_GOODBYE_S = 0.5
_FOR_CAPS_S = 0.08


class Proxies:
    def __init__(self, data_dir: Path | None) -> None:
        """The store is made only when a charger first has a backend."""
        self.counters: Counter[str] = Counter()
        self.by_charger: dict[str, Proxy] = {}
        self.store: UpstreamStore | None = None
        self._data_dir = data_dir
        if data_dir is not None and (data_dir / FILE_NAME).exists():
            self.open_store()

    @property
    def held_without_backend(self) -> dict[str, int]:
        """By account: what is kept until a charger has that backend again."""
        held = {account: len(own) for account, own in self.store.held.items() if own} if self.store else {}
        served = {proxy.account for proxy in self.by_charger.values()} if held else ()
        return {account: count for account, count in held.items() if account not in served}

    def open_store(self) -> UpstreamStore:
        if self.store is None:
            self.store = UpstreamStore(self._data_dir)
            self.counters.update(dict.fromkeys(counters.ALL, 0))
        return self.store

    def configure(self, station: Station, upstream: Upstream | None) -> None:
        """A station whose backend changes logs in again."""
        proxy = self.by_charger.get(station.id)
        if upstream == (proxy and proxy.upstream) and station.backend is proxy:
            return
        station.disconnect()
        self.remove(station.id)
        if upstream is not None:
            self.by_charger[station.id] = Proxy(station, upstream, self.open_store(), self.counters)
        station.set_backend(self.by_charger.get(station.id))

    def forget(self, station: Station) -> None:
        """Of one that has left the configuration, unless its id has come back meanwhile."""
        if station.backend is self.by_charger.get(station.id):
            self.remove(station.id)

    def remove(self, charger_id: str) -> None:
        if proxy := self.by_charger.pop(charger_id, None):
            proxy.close()

    def sweep(self, now_s: float, utc_s: float) -> None:
        """A whole fleet's caps may change in one second. Those that there is no time for wait a sweep."""
        caps_until_s = time.monotonic() + _FOR_CAPS_S
        for name, proxy in self.by_charger.items():
            try:
                if not proxy.is_at_rest:
                    proxy.sweep(now_s)
                if utc_s >= proxy.capping.due_utc_s and time.monotonic() < caps_until_s:
                    proxy.capping.review()
            except Exception:
                log.exception("Charger %r: its proxy failed on its timers", name)

    async def stop(self) -> None:
        closing = [task for proxy in self.by_charger.values() if (task := proxy.close())]
        self.by_charger.clear()
        if closing:
            await asyncio.wait(closing, timeout=_GOODBYE_S)
        if self.store is not None:
            await asyncio.to_thread(self.store.close, 2 * _GOODBYE_S)
