"""What a gateway goes by without its controller. It is saved, so it also outlives the gateway's restart."""

import math

from pydantic import ValidationError

from controller.fleet.interfaces import Store
from controller.fleet.session import NO_OVERRIDE
from controller.fleet.table import Fleet
from controller.inputs import Mode
from drivers.config.product import ProductSettings
from fleetreserve.gateway.protocol.channel import Wire
from fleetreserve.gateway.protocol.wire import NeedEntry, Order, Share

_KEY = "uplink/terms"


class SavedOrders(Wire):
    product: ProductSettings
    mode: Mode = "running"
    share: Share | None = None
    out_of_service: tuple[tuple[str, int], ...] = ()
    skew_s: float = 0.0

    @classmethod
    def load(cls, store: Store, product: ProductSettings) -> "SavedOrders":
        try:
            return cls.model_validate(store.get(_KEY))
        except ValidationError:  # There are none yet.
            return cls(product=product)

    def save(self, store: Store) -> None:
        store.put(_KEY, self.model_dump(mode="json", exclude_none=True))

    def after(self, order: Order, fleet: Fleet, skew_s: float) -> "SavedOrders":
        out = self.out_of_service
        if order.steering != "none":
            specs = [fleet.connectors[row].spec for row in order.out_of_service if row < fleet.size]
            out = tuple((spec.id, spec.connector) for spec in specs)
        # Drift alone is not worth a write.
        skew_s = self.skew_s if math.isclose(skew_s, self.skew_s, abs_tol=0.5) else skew_s
        return SavedOrders(
            product=order.product, mode=order.mode, share=order.share, out_of_service=out, skew_s=skew_s
        )


def held_overrides(fleet: Fleet) -> list[NeedEntry]:
    return [
        NeedEntry.of(connector.row, int(fleet.session[connector.row]), word)
        for connector in fleet.connectors
        if (word := connector.override) is not NO_OVERRIDE and word != NO_OVERRIDE
    ]


def apply_overrides(entries: list[NeedEntry], fleet: Fleet) -> None:
    """Makes these the operator's only words on vehicles.

    A word on a session that has ended shows that the controller has yet to hear of the present one.
    """
    wanted = {entry.row: entry for entry in entries}
    for connector in fleet.connectors:
        if (entry := wanted.get(connector.row)) is None:
            if connector.override is not NO_OVERRIDE:
                connector.set_override(NO_OVERRIDE)
        elif entry.session == fleet.session[entry.row]:
            connector.set_override(entry.override())
