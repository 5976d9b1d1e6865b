"""Everything that can be found wrong with the configured Modbus devices without opening a link."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from controller.errors import InputError
from controller.reserve.products import Product
from drivers.modbus.bus import Endpoint
from drivers.modbus.catalogue import load_profile
from drivers.modbus.profile import ChargerProfile, Profile
from drivers.modbus.settings import ModbusCharger, ModbusGridMeter, ModbusLink, ModbusMeter, ModbusSiteMeter
from drivers.modbus.unit import unit_id

_USES = {"charger": "a charger", "frequency": "a frequency meter", "site": "a site meter"}
_MAX_RTU_UNIT = 247


def _use(settings: ModbusLink) -> str:
    if isinstance(settings, ModbusCharger):
        return "charger"
    return "site" if isinstance(settings, ModbusSiteMeter | ModbusGridMeter) else "frequency"


def _label(settings: ModbusLink) -> str:
    if isinstance(settings, ModbusCharger):
        return f"charger {settings.id!r}"
    if isinstance(settings, ModbusGridMeter):
        return f"grid_meter at {settings.serial or settings.host}"
    return f"{'site meter' if _use(settings) == 'site' else 'meter'} at {settings.serial or settings.host}"


def connector_indexes(settings: ModbusLink) -> range:
    """The device's own connectors that an entry uses, counted from 0."""
    if isinstance(settings, ModbusCharger):
        return range(settings.first_connector - 1, settings.first_connector - 1 + settings.connectors)
    return range(1)


def _check_charger(settings: ModbusCharger, profile: Profile, charger: ChargerProfile) -> None:
    name, watchdog = settings.profile, charger.watchdog
    if connector_indexes(settings).stop > charger.connectors:
        raise InputError(f"connectors: {name} has at most {charger.connectors}")
    if settings.grid_meter and settings.connectors > 1:
        raise InputError("grid_meter: one meter cannot tell several connectors apart; set connectors = 1")
    interval_s = max(charger.min_interval_s, profile.write_gap_s, settings.min_interval_s or 0)
    if (
        watchdog
        and watchdog.fed_by == "setpoint"
        and 2 * interval_s > (watchdog.fixed_s or settings.watchdog_s)
    ):
        raise InputError(f"min_interval_s: a setpoint would expire on {name} before it could be repeated")
    if not settings.max_discharge_kw:
        return
    if not charger.discharge:
        raise InputError(f"max_discharge_kw: {name} can only charge; set it to 0")
    if watchdog is None and not settings.discharge_without_watchdog:
        raise InputError(
            f"max_discharge_kw: {name} has no watchdog, so it would keep discharging if the controller died; "
            "set it to 0, or accept that with discharge_without_watchdog = true"
        )
    if 2 * interval_s > settings.watchdog_s:
        raise InputError(f"watchdog_s: must be at least {2 * interval_s:g}, or discharge would lapse")
    least_s = watchdog and (watchdog.fixed_s or profile.registers["watchdog_s"].bounds[0])
    if least_s and least_s > settings.watchdog_s:
        raise InputError(f"watchdog_s: the watchdog of {name} takes at least {least_s:g} s")


def _check_entry(settings: ModbusLink, profile: Profile, resolution_hz: float | None) -> None:
    use = _use(settings)
    if use not in profile.uses:
        kinds = " and ".join(_USES[other] for other in profile.uses)
        raise InputError(f"profile: {settings.profile} describes {kinds}, not {_USES[use]}")
    if isinstance(settings, ModbusCharger) and profile.charger:
        _check_charger(settings, profile, profile.charger)
    if use == "frequency" and resolution_hz is not None and profile.step_hz > resolution_hz * 1.001:
        raise InputError(
            f"profile: {settings.profile} reports frequency in steps of {1000 * profile.step_hz:g} mHz, "
            f"and the product needs {1000 * resolution_hz:g} mHz or finer"
        )
    if isinstance(settings, ModbusGridMeter) and "power_kw" not in profile.registers:
        raise InputError(f"profile: {settings.profile} has no power_kw")
    lowest, highest = (1, _MAX_RTU_UNIT) if Endpoint.of(settings, profile).rtu else (0, 255)
    for index in connector_indexes(settings):
        if not lowest <= (unit := unit_id(settings, profile, index)) <= highest:
            raise InputError(
                f"unit: {unit} is outside {lowest} to {highest}, the ids that answer on this link"
            )


def checked_profiles(
    entries: Iterable[ModbusLink], profile_dir: Path | None, resolution_hz: float | None = None
) -> list[Profile]:
    """The profile of each entry, once all entries are known to be sound and to get along."""
    loaded: dict[str, Profile] = {}
    profiles = []
    lines: dict[object, tuple[Endpoint, ModbusLink]] = {}
    claims: dict[tuple[object, int], list[ModbusLink]] = {}
    listed = list(entries)
    nested = [entry.grid_meter for entry in listed if isinstance(entry, ModbusCharger) and entry.grid_meter]
    for settings in (*listed, *nested):
        try:
            if settings.profile not in loaded:
                loaded[settings.profile] = load_profile(settings.profile, profile_dir)
            profile = loaded[settings.profile]
            _check_entry(settings, profile, resolution_hz)
            endpoint = Endpoint.of(settings, profile)
            line, first = lines.setdefault(endpoint.address, (endpoint, settings))
            if line != endpoint:
                raise InputError(f"shares {line.address} with {_label(first)}, but not its line settings")
            for unit in {unit_id(settings, profile, index) for index in connector_indexes(settings)}:
                others = claims.setdefault((endpoint.address, unit), [])
                for other in others:
                    # One instrument may measure both the frequency and the site.
                    if {_use(other), _use(settings)} != {"frequency", "site"}:
                        raise InputError(f"unit {unit} at {endpoint.address} is already {_label(other)}")
                others.append(settings)
        except InputError as error:
            raise InputError(f"{_label(settings)}: {error}") from None
        profiles.append(profile)
    return profiles[: len(listed)]


def check(
    chargers: Sequence[ModbusCharger],
    meters: Sequence[ModbusMeter],
    site_meters: Sequence[ModbusSiteMeter],
    product: Product,
    profile_dir: Path | None = None,
) -> None:
    """Raises InputError naming the entry and the cause; the caller adds the file."""
    checked_profiles([*meters, *site_meters, *chargers], profile_dir, product.resolution_hz)
