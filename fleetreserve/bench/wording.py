"""A result in words and rows, the same for the terminal and the report."""

from typing import Any

from fleetreserve.bench.products import WAYS

PRODUCT_COLUMNS = ("Product", "Within", "Up", "Down")
MOVE_COLUMNS = ("Move", "Delay", "Ramp")


def device_name(result: dict[str, Any]) -> str:
    parts = [" ".join(filter(None, (result["vendor"], result["model"])))]
    parts += [f"{key} {result[key]}" for key in ("firmware", "serial") if result[key]]
    return ", ".join(filter(None, [*parts, result["protocol"]])) or "unknown"


def _delay(figures: dict[str, Any]) -> str:
    return f"{figures['delay_s']:.2f} ± {figures['delay_uncertainty_s']:.2f} s"


def _ramp(figures: dict[str, Any]) -> str:
    return f"{'' if figures['ramp_resolved'] else 'at least '}{figures['ramp_kw_per_s']:.3g} kW/s"


def headline(result: dict[str, Any]) -> dict[str, str]:
    lines = {}
    if result["delay_s"] is not None:
        lines = {
            "Delay": _delay(result),
            "Ramp": _ramp(result),
            "Largest error": f"{result['error_kw']:.2f} kW",
            "Noise": f"{result['noise_kw']:.2f} kW",
            "Meter values": f"every {result['sample_s']:.1f} s",
        }
    if result["step_kw"] is not None:
        lines["Step size"] = f"{result['step_kw']:.2f} kW{'' if result['step_resolved'] else ' or finer'}"
    return lines | {"Watchdog": result["watchdog"]["result"]}


def move_rows(result: dict[str, Any]) -> list[tuple[str, ...]]:
    return [(move.capitalize(), _delay(each), _ramp(each)) for move, each in result["moves"].items()]


def product_rows(result: dict[str, Any]) -> list[tuple[str, ...]]:
    def cell(way: dict[str, Any] | None) -> str:
        if way is None:
            return "–"
        word = "yes" if way["fast_enough"] else "partly" if way["kw"] else "no"
        return f"{word}, {way['kw']:.1f} of {way['of_kw']:.1f} kW"

    return [
        (
            name + " (configured)" * (name == result["product"]),
            f"{each['full_s']:g} s",
            *(cell(each[way]) for way in WAYS),
        )
        for name, each in result["products"].items()
    ]


def scope(result: dict[str, Any]) -> str:
    """What the verdict is about."""
    judged = result["products"].get(result["product"], {})
    partly = any(judged.get(way) and not judged[way]["fast_enough"] for way in WAYS)
    return f"for {result['product']}" + ", with only a part of its power" * (partly and not result["reasons"])


def reason_lines(result: dict[str, Any]) -> list[str]:
    lines = [f"Reason: {result['reason']}. {result['advice']}"] if result["reason"] else []
    return lines + [
        f"During the test: {each['reason']}. {each['advice']}" for each in result.get("earlier_reasons", ())
    ]


def learnt_rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    return [
        (key, str(value).lower() if isinstance(value, bool) else str(value))
        for key, value in result["learnt"].items()
    ]


def remarks(result: dict[str, Any]) -> list[str]:
    lines = [f"Watchdog: {result['watchdog']['note']}.", *result["notes"]]
    if result["left_at_kw"] is not None:
        lines.append(
            f"The charger was released to charge at up to {result['left_at_kw']:g} kW:"
            f" {result['release_proof']}."
        )
    return lines
