"""Meter values and timestamps as a station writes them, quirks included."""

from collections.abc import Iterable
from typing import Any

from controller.clock import iso
from simulators.emulators.bank import Bank

_UNITS = {
    "Power.Active.Import": "W",
    "Power.Active.Export": "W",
    "Energy.Active.Import.Register": "Wh",
    "Energy.Active.Export.Register": "Wh",
    "Current.Import": "A",
    "Current.Export": "A",
    "Voltage": "V",
    "SoC": "Percent",
    "Frequency": "Hz",
}
_LOCAL_OFFSET_S = 2 * 3600


def measurands(version: str) -> tuple[str, ...]:
    # 1.6 has the measurand Frequency but no unit for it.
    return tuple(name for name in _UNITS if name != "Frequency" or version != "1.6")


def timestamp(bank: Bank, row: int, utc_s: float) -> str:
    text = iso(utc_s + _LOCAL_OFFSET_S * bank.has(row, "local_time"))
    return text.removesuffix("Z") if bank.has(row, "zoneless_time") else text


def sampled_values(
    bank: Bank, row: int, wanted: Iterable[str], context: str, frequency_hz: float | None
) -> list[dict[str, Any]]:
    """The `sampledValue` list of one meter value; never empty, as the schemas require."""
    spec, legacy = bank.specs[row], bank.emulations[row].version == "1.6"
    power_kw, off_schema = bank.reading_kw(row), bank.has(row, "off_schema_samples")
    in_kw, out_kw = max(0.0, power_kw), max(0.0, -power_kw)
    values = {
        "Power.Active.Import": in_kw * 1000,
        "Power.Active.Export": out_kw * 1000,
        "Energy.Active.Import.Register": float(bank.import_kwh[row]) * 1000,
        "Energy.Active.Export.Register": float(bank.export_kwh[row]) * 1000,
        "Current.Import": in_kw / spec.kw_per_amp,
        "Current.Export": out_kw / spec.kw_per_amp,
        "Voltage": spec.voltage_v,
    }
    if bank.plugged[row] and not bank.has(row, "no_soc"):
        values["SoC"] = float(bank.soc[row]) * 100
    if frequency_hz is not None:
        values["Frequency"] = frequency_hz
    if bank.has(row, "current_only"):
        wanted = ["Current.Import", *(name for name in wanted if name in ("Current.Export", "SoC"))]
    names = [name for name in wanted if name in values] or ["Energy.Active.Import.Register"]
    if off_schema and frequency_hz is not None:
        names.append("Frequency")

    samples = []
    for name in names:
        unit, value = _UNITS[name], round(values[name], 3)
        # 1.6 wants text and 2.x numbers; the quirk is to send the other.
        sample: dict[str, Any] = {
            "value": str(value) if legacy != off_schema else value,
            "measurand": name,
            "context": context,
            **({"unit": unit} if legacy else {"unitOfMeasure": {"unit": unit}}),
        }
        if name == "SoC":
            sample["location"] = "EV"
        if unit in ("A", "V"):
            to_neutral = "-N" if unit == "V" else ""
            samples += [{**sample, "phase": f"L{n + 1}{to_neutral}"} for n in range(len(spec.phases))]
        else:
            samples.append(sample)
    return samples
