"""The API's answers as `fleetreserve status` prints them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

_Table: TypeAlias = tuple[tuple[str, ...], list[tuple[object, ...]]]


def _kw(value: float | None) -> str:
    return "unknown" if value is None else f"{value:z,.1f} kW"


def _cell(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)


def lines(now: dict[str, Any]) -> list[str]:
    if now["time"] is None:
        return [f"{now['product']}: {now['mode']}, and waiting for the first tick"]
    state = now["mode"] if now["mode"] != "running" else "available" if now["available"] else "unavailable"
    measured = None not in (now["power_kw"], now["baseline_kw"])
    delivered_kw = now["power_kw"] - now["baseline_kw"] if measured else None
    counts = [f"{count:,} {name.replace('_', ' ')}" for name, count in now["connectors"].items() if count]
    rows = {
        "Reserve": f"{now['product']}, {state if now['alive'] else 'STALLED'} at {now['time'][:19]}Z",
        **(
            {"Signal": _cell(now["signal"], "+.3f") or "unknown"}
            if now["follows_signal"]
            else {"Frequency": f"{now['frequency_hz']:.3f} Hz" if now["frequency_hz"] else "unknown"}
        ),
        "Request": f"{_kw(now['p_reg_kw'])}; delivered {_kw(delivered_kw)}",
        "Power": f"{_kw(now['power_kw'])}; baseline {_kw(now['baseline_kw'])}",
        "Up": f"bid {_kw(now['bid_up_kw'])}; available {_kw(now['available_up_kw'])}",
        "Down": f"bid {_kw(now['bid_down_kw'])}; available {_kw(now['available_down_kw'])}",
        "Connectors": ", ".join(counts) or "none",
        **({"Reasons": _reasons(now["reasons"])} if "reasons" in now else {}),
        "Ticks": f"{now['ticks']:,}; missed {now['missed_ticks']:,}",
        "Alarms": len(now["alarms"]) or "none",
    }
    return [
        *(f"{name:<12}{text}" for name, text in rows.items()),
        *(
            f"  {alarm['severity']:<10}{alarm['text']} (since {alarm['since'][:19]}Z)"
            for alarm in now["alarms"]
        ),
        *_attention(now),
    ]


def _words(label: str | None) -> str:
    return (label or "").replace("_", " ")


def _reasons(counts: dict[str, int]) -> str:
    return ", ".join(f"{n:,} {_words(name)}" for name, n in counts.items() if n and name != "none") or "none"


def _attention(now: dict[str, Any]) -> Iterator[str]:
    # A service of an earlier release, which may still be running during an upgrade, has no reasons.
    if count := now.get("attention_count"):
        yield f"{'Attention':<12}{count:,}"
        for item in now["attention"]:
            name = item["id"] if item["connector"] == 1 else f"{item['id']}/{item['connector']}"
            yield f"  {name} ({_words(item['reason'])}): {item['advice']}"
        if (more := count - len(now["attention"])) > 0:
            yield f"  and {more:,} more; --chargers lists all"


def period_table(periods: list[dict[str, Any]]) -> _Table:
    sizes = ("bid_up_kw", "bid_down_kw", "forecast_up_kw", "forecast_down_kw")
    return ("Start", "End", "Source", "Up kW", "Down kW", "Forecast up", "Forecast down", ""), [
        (
            *(period[key] for key in ("start", "end", "source")),
            *(_cell(period[key], ",.1f") for key in sizes),
            "above forecast" * period["above_forecast"],
        )
        for period in periods
    ]


def charger_table(chargers: list[dict[str, Any]]) -> _Table:
    numbers = {"soc": ".0%", "target_soc": ".0%", "setpoint_kw": "z.1f", "power_kw": "z.1f"}
    header = ("Charger", "Connector", "State", "SOC", "Target", "Setpoint kW", "Power kW", "Departure")
    return (*header, "Reason", ""), [
        (
            charger["id"],
            charger["connector"],
            charger["state"].replace("_", " "),
            *(_cell(charger[key], spec) for key, spec in numbers.items()),
            charger["departure"],
            _words(charger.get("reason")),
            "at risk" * charger["departure_at_risk"],
        )
        for charger in chargers
    ]
