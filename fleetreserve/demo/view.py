"""The demo's view of each tick: a live panel on a terminal, a plain line when piped."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

import numpy as np
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from controller.clock import iso
from controller.estimation.snapshot import State
from controller.tick import Tick
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.text import printable

_BLOCKS = "▁▂▃▄▅▆▇█"
_HISTORY = 48
_BAR = 8
_LINES_BESIDE_ROWS = 14


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _line(tick: Tick) -> str:
    return (
        f"{iso(round(tick.utc_s))}  {_number(tick.frequency_hz, '.3f'):>6} Hz"
        f"  request {tick.p_reg_kw:+8.1f} kW"
        f"  delivered {_number(tick.power_kw - tick.baseline_kw, '+.1f'):>8} kW"
        f"  baseline {tick.baseline_kw:7.1f} kW  {np.count_nonzero(tick.states == State.ACTIVE)} active"
    )


def _sparks(values: list[float], low: float, high: float) -> str:
    scale = (len(_BLOCKS) - 1) / max(high - low, 1e-9)
    return "".join(" " if math.isnan(value) else _BLOCKS[round((value - low) * scale)] for value in values)


def _panel(service: ServiceView, tick: Tick, history: deque[tuple[float, float]], height: int) -> Group:
    requests, responses = [request for request, _ in history], [response for _, response in history]
    low, high = float(np.nanmin(requests + responses)), float(np.nanmax(requests + responses))
    figures = Table.grid(padding=(0, 2))
    figures.add_column()
    figures.add_column(justify="right", style="bold", min_width=10)
    figures.add_column(no_wrap=True)
    loop = service.loop
    figures.add_row(
        "Frequency", f"{_number(tick.frequency_hz, '.3f')} Hz", f"tick {loop.ticks + 1}, {loop.missed} missed"
    )
    figures.add_row("Request", f"{tick.p_reg_kw:+.1f} kW", Text(_sparks(requests, low, high), "yellow"))
    figures.add_row(
        "Delivered", f"{_number(responses[-1], '+.1f')} kW", Text(_sparks(responses, low, high), "cyan")
    )
    figures.add_row("Baseline", f"{tick.baseline_kw:.1f} kW", "positive is charging")
    available = f"available: {tick.available_up_kw:.0f} kW up, {tick.available_down_kw:.0f} kW down"
    figures.add_row("Bid", f"{max(tick.bid.up_kw, tick.bid.down_kw):g} kW", available)

    table = Table(
        "Charger", "Protocol", "SOC", "Set kW", "Now kW", "", "State", box=box.SIMPLE_HEAD, pad_edge=False
    )
    for column in table.columns[2:5]:
        column.justify = "right"
    order, room = np.argsort(tick.socs).tolist(), max(height - _LINES_BESIDE_ROWS, 2) // 2
    # The emptiest and the fullest are the ones that move.
    shown = order if len(order) <= 2 * room else [*order[:room], None, *order[-room:]]
    for row in shown:
        if row is None:
            table.add_row(f"{len(order) - 2 * room} more", style="dim")
            continue
        connector, power_kw = service.fleet.connectors[row], float(tick.powers_kw[row])
        cells = min(round(abs(np.nan_to_num(power_kw)) / connector.spec.max_charge_kw * _BAR), _BAR)
        table.add_row(
            Text(connector.spec.id),
            Text(printable(connector.device.protocol)),
            _number(tick.socs[row], ".0%"),
            _number(tick.setpoints_kw[row], "+.1f"),
            _number(power_kw, "+.1f"),
            Text(("█" * cells).ljust(_BAR), "green" if power_kw > 0 else "magenta"),
            State(tick.states[row]).label.replace("_", " "),
        )
    return Group(figures, table)


@contextmanager
def tick_view(service: ServiceView, stream: TextIO) -> Iterator[Callable[[Tick], None]]:
    if not stream.isatty():
        yield lambda tick: print(_line(tick), file=stream, flush=True)
        return
    console, history = Console(file=stream), deque[tuple[float, float]](maxlen=_HISTORY)
    with Live(console=console, auto_refresh=False) as live:

        def show(tick: Tick) -> None:
            history.append((tick.p_reg_kw, tick.power_kw - tick.baseline_kw))
            live.update(_panel(service, tick, history, console.height), refresh=True)

        yield show
