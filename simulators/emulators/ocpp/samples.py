"""Meter values and timestamps as a station writes them."""

from controller.clock import iso
from simulators.emulators.ocpp.profiles import Payload
from simulators.emulators.ocpp.quirks.readings import Metering, Sample, distort
from simulators.emulators.ocpp.state import Evse, StationState
from simulators.emulators.ocpp.variables import MEASURANDS, UNITS, members_of

_LOCAL_OFFSET_S = 2 * 3600


def timestamp(station: StationState, utc_s: float | None = None) -> str:
    text = iso((utc_s or station.utc()) + _LOCAL_OFFSET_S * station.has("local_time"))
    return text.removesuffix("Z") if station.has("zoneless_time") else text


def meter_value(station: StationState, evse: Evse, context: str) -> list[Payload]:
    """One meter value, or none if the station has nothing to say."""
    bank, row = station.bank, evse.row
    power_kw = bank.reading_kw(row)
    amps = abs(power_kw) * 1000 / (bank.specs[row].voltage_v * bank.phases(row))
    truth = Metering(station, evse, power_kw, amps)
    legacy, off_schema = station.emulation.version == "1.6", bank.has(row, "off_schema_samples")
    written = []
    for name, value, unit, phase in distort(truth, _measure(truth)):
        # 1.6 wants text and 2.x numbers; the quirk is to send the other.
        sample: Payload = {
            "value": str(round(value, 3)) if legacy != off_schema else round(value, 3),
            "measurand": name,
            "context": context,
            **({"unit": unit} if legacy else {"unitOfMeasure": {"unit": unit}}),
        }
        if name == "SoC":
            sample["location"] = "EV"
        if phase:
            sample["phase"] = phase
        written.append(sample)
    return [{"timestamp": timestamp(station), "sampledValue": written}] if written else []


def _measure(truth: Metering) -> list[Sample]:
    """What is configured and can be measured; at least the energy register."""
    station, evse, power_kw, amps = truth
    bank, row, spec = station.bank, evse.row, station.wiring(evse)
    values = {
        "Power.Active.Import": max(0.0, power_kw) * 1000,
        "Power.Active.Export": max(0.0, -power_kw) * 1000,
        "Energy.Active.Import.Register": float(bank.import_kwh[row]) * 1000,
        "Energy.Active.Export.Register": float(bank.export_kwh[row]) * 1000,
        "Current.Import": amps * (power_kw > 0),
        "Current.Export": amps * (power_kw < 0),
        "Voltage": spec.voltage_v,
    }
    if bank.plugged[row] and not bank.has(row, "no_soc"):
        values["SoC"] = float(bank.soc[row]) * 100
    if (frequency_hz := station.frequency_hz()) is not None:
        values["Frequency"] = frequency_hz
    wanted = members_of(station.configuration.variables[MEASURANDS].value)
    if bank.has(row, "current_only"):
        wanted = ["Current.Import", *(name for name in wanted if name in ("Current.Export", "SoC"))]
    names = [name for name in wanted if name in values] or ["Energy.Active.Import.Register"]
    if bank.has(row, "off_schema_samples") and frequency_hz is not None:
        names.append("Frequency")

    samples, lines, in_use = [], range(1, len(spec.phases) + 1), bank.phases(row)
    for name in names:
        value, unit = values[name], UNITS[name]
        if unit == "A":
            samples += [Sample(name, value * (n <= in_use), unit, f"L{n}") for n in lines]
        elif unit == "V":
            samples += [Sample(name, value, unit, f"L{n}-N") for n in lines]
        else:
            samples.append(Sample(name, value, unit))
    return samples
