"""What the grid asks for at one moment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from controller.reserve.frequency import AlertState, Meter, choose_meter
from controller.reserve.products import Product

_LARGE_ACTIVATION = 0.5


class GridReading(NamedTuple):
    """An unknown number is NaN."""

    meter: str | None
    frequency_hz: float
    signal: float
    activation: float
    alert: bool
    strained: bool
    """In alert state or in a large activation, during which the baseline must not be moved."""


def read_grid(
    meters: Sequence[Meter],
    signal_source: Meter | None,
    alert_state: AlertState,
    product: Product,
    now_s: float,
) -> GridReading:
    meter = choose_meter(meters, product.nominal_hz, now_s)
    frequency_hz, signal = (meter.value if meter else math.nan), math.nan
    if signal_source is not None:
        signal_source.check(now_s, 0.0, 1.0 + 1e-6)
        signal = signal_source.value if signal_source.health == "ok" else math.nan
    activation = product.activation(signal if product.follows_signal else frequency_hz)
    alert = alert_state.update(product, frequency_hz, now_s)
    if product.recharge_band_hz is None or product.follows_signal:
        large = abs(activation) > _LARGE_ACTIVATION
    else:
        large = round(abs(frequency_hz - product.nominal_hz), 9) > product.recharge_band_hz
    return GridReading(meter.name if meter else None, frequency_hz, signal, activation, alert, alert or large)
