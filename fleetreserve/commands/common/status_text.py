"""The API's answers as `fleetreserve status` prints them."""

from collections.abc import Iterator
from typing import Any, TypeAlias

_Table: TypeAlias = tuple[tuple[str, ...], list[tuple[object, ...]]]
_PRICES = {
    "price_eur_mw_h": "EUR/MW/h",
    "fcr_d_up_price_eur_mw_h": "FCR-D up price",
    "fcr_d_down_price_eur_mw_h": "FCR-D down price",
}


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
        "Power": f"{_kw(now['power_kw'])}; baseline {_kw(now['baseline_kw'])}{_made_of(now)}",
        "Up": _capacity(now, "up"),
        "Down": _capacity(now, "down"),
        **{each["product"]: _energy(each) for each in now.get("products", ()) if _has_news(each)},
        "Connectors": ", ".join(counts) or "none",
        **({"Reasons": _reasons(now["reasons"])} if "reasons" in now else {}),
        "Ticks": f"{now['ticks']:,}; missed {now['missed_ticks']:,}",
        "Alarms": len(now["alarms"]) or "none",
    }
    return [
        *(f"{name:<11} {text}" for name, text in rows.items()),
        *(
            f"  {alarm['severity']:<10}{alarm['text']} (since {alarm['since'][:19]}Z)"
            for alarm in now["alarms"]
        ),
        *_attention(now),
    ]


def _made_of(now: dict[str, Any]) -> str:
    parts = [f"declared {_kw(now['declared']['baseline_kw'])}"] if now.get("declared") else []
    parts += [f"NEM {_kw(now['nem_kw'])}"] if now.get("nem_kw") else []
    return f" ({', '.join(parts)})" if parts else ""


def _capacity(now: dict[str, Any], way: str) -> str:
    fcr_d = f" and {_kw(kw)} of FCR-D" if (kw := now.get(f"fcr_d_{way}_kw")) else ""
    return f"bid {_kw(now[f'bid_{way}_kw'])}{fcr_d}; available {_kw(now[f'available_{way}_kw'])}"


def _has_news(product: dict[str, Any]) -> bool:
    return bool(product["energy_managed"] and (product["up_kw"] or product["down_kw"]))


def _energy(product: dict[str, Any]) -> str:
    minutes = {way: product[f"left_{way}_min"] for way in ("up", "down")}
    left = ", ".join(f"{value:,.0f} min {way}" for way, value in minutes.items() if value is not None)
    nem = ("on" if product["nem"] else "off") + (f", {_kw(product['nem_kw'])}" if product["nem_kw"] else "")
    return f"{left} left; NEM {nem}; AEM {'ON, so unavailable' if product['aem'] else 'off'}"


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


def baseline_table(baselines: list[dict[str, Any]]) -> _Table:
    return ("Start", "End", "Declared kW", "Fixed at", ""), [
        (
            each["start"],
            each["end"],
            _cell(each["baseline_kw"], "z,.1f"),
            f"{each['declared_at'][:19]}Z",
            "late" * each["late"],
        )
        for each in baselines
    ]


def _prices_in(rows: list[dict[str, Any]]) -> dict[str, str]:
    """The keys and headings of the prices that any row has."""
    return {key: heading for key, heading in _PRICES.items() if any(row.get(key) is not None for row in rows)}


def bid_table(bids: list[dict[str, Any]]) -> _Table:
    sizes = {"up_kw": "Up kW", "down_kw": "Down kW", "fcr_d_up_kw": "FCR-D up", "fcr_d_down_kw": "FCR-D down"}
    sizes = {key: heading for key, heading in sizes.items() if any(bid.get(key) is not None for bid in bids)}
    prices = _prices_in(bids)
    return ("Start", "End", *sizes.values(), *prices.values()), [
        (
            bid["start"],
            bid["end"],
            *(_cell(bid.get(key), ",.1f") for key in sizes),
            *(_cell(bid.get(key), ",.2f") for key in prices),
        )
        for bid in bids
    ]


def withdrawal_table(withdrawals: list[dict[str, Any]]) -> _Table:
    return ("Number", "Withdrawn at", "By", "Bids", "From", "To", ""), [
        (
            *(each[key] for key in ("withdrawal", "time", "who")),
            len(each["bids"]),
            each["start"],
            each["end"],
            "overlaps newer bids" * bool(each["newer"]),
        )
        for each in withdrawals
    ]


def period_table(periods: list[dict[str, Any]], *, stacked: bool = False) -> _Table:
    sizes = {"bid_up_kw": "Up kW", "bid_down_kw": "Down kW"}
    sizes |= {"fcr_d_up_kw": "FCR-D up", "fcr_d_down_kw": "FCR-D down"} if stacked else {}
    sizes |= {"forecast_up_kw": "Forecast up", "forecast_down_kw": "Forecast down"}
    prices = _prices_in(periods)
    return ("Start", "End", "Source", *sizes.values(), *prices.values(), ""), [
        (
            *(period[key] for key in ("start", "end", "source")),
            *(_cell(period[key], ",.1f") for key in sizes),
            *(_cell(period.get(key), ",.2f") for key in prices),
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
