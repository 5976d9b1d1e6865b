"""Whether `[telecontrol]` fits the rest of the configuration, and this installation."""

from collections.abc import Mapping
from importlib.util import find_spec

from controller.errors import InputError
from controller.reserve.bids import SIZES, Bid, both_ways, check_bid
from controller.reserve.products import Product
from drivers.config.base import HostPort
from drivers.telecontrol.names import CAPACITIES, NORDIC, SIGNALS
from drivers.telecontrol.settings import TelecontrolSettings, TelecontrolSignal
from markets.prequalification.nordic_format import SERVICES

_EVERYWHERE = ("0.0.0.0", "::")


def check_telecontrol(
    settings: TelecontrolSettings | None,
    signal: object,
    product: Product,
    listeners: Mapping[str, HostPort],
    *,
    on_gateway: bool,
) -> None:
    """`signal` is the `[signal]` table. `listeners` are the service's other addresses, by their keys."""
    written = set() if settings is None else settings.written
    follows_buyer, has_signal_point = isinstance(signal, TelecontrolSignal), not written.isdisjoint(SIGNALS)
    if on_gateway and written:
        raise InputError("telecontrol.point: a gateway takes no writes; put them in the controller's file")
    if follows_buyer and not has_signal_point:
        raise InputError('signal: driver = "telecontrol" needs a [[telecontrol.point]] with write = "signal"')
    if has_signal_point and not follows_buyer:
        raise InputError('telecontrol.point: a signal is used only with [signal] driver = "telecontrol"')
    if settings is None:
        return
    if not on_gateway:  # A gateway is told its product.
        _check_product(settings, product)
    _check_ports(settings, listeners)
    if settings.iec104 is not None and not (find_spec("hat") and find_spec("hat.drivers")):
        raise InputError(
            "telecontrol.iec104: needs hat-drivers, which comes with the extra fleetreserve[iec104];"
            " install again with it, as in pip install '.[iec104]' in the project's folder"
        )


def _check_product(settings: TelecontrolSettings, product: Product) -> None:
    nordic = [point.name for point in settings.points() if point.name in NORDIC.values()]
    if nordic and product.name not in SERVICES:
        raise InputError(
            f"telecontrol: {nordic[0]} is a signal of the Nordic products, not of {product.name}"
        )
    for name in sorted(settings.written.intersection(CAPACITIES)):
        size = name.removeprefix("bid_")
        try:
            check_bid(Bid(**{size: 1.0}) if size in SIZES else both_ways(1.0, product), product)
        except InputError as error:
            raise InputError(f"telecontrol.point: {name} cannot be written, use bid_kw: {error}") from None


def _check_ports(settings: TelecontrolSettings, listeners: Mapping[str, HostPort]) -> None:
    taken = dict(listeners)
    for key, address in (("telecontrol.iec104", settings.iec104), ("telecontrol.modbus", settings.modbus)):
        if address is None or not address.port:
            continue
        for other_key, other in taken.items():
            same_host = other.host == address.host or other.host in _EVERYWHERE or address.host in _EVERYWHERE
            if same_host and other.port == address.port:
                raise InputError(f"{key}: port {address.port} is already that of {other_key}")
        taken[key] = address
