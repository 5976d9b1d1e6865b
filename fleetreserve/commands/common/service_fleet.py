"""A running service's fleet as the fleet of a scenario: its connectors, sites, product and record."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from controller.errors import InputError
from controller.fleet.interfaces import LEAST_PILOT_A, MOST_AC_KW, ConnectorSpec, VehicleDefaults
from controller.fleet.memory import traits_key
from controller.fleet.merging import PAUSE_HARMS
from controller.fleet.traits import TraitKeeper
from drivers.config.base import parse_settings, read_toml
from drivers.config.charger import ChargerSettings
from drivers.config.onboarded import with_onboarded
from drivers.config.product import ProductSettings
from fleetreserve.config import ControlSettings, ServiceSettings, SiteSettings, data_dir_of
from fleetreserve.gateway.protocol.settings import SEPARATOR
from fleetreserve.record.reading import Record, RecordedSession, is_record, open_record
from fleetreserve.record.schema import FILE_NAME
from simulators.fleets.history import History, Remarks, history_of
from simulators.fleets.installed import Installed
from simulators.fleets.settings import FleetSettings

# A session that took less may have ended before the car showed its power.
_TELLING_KWH = 2.0


def _name(charger: str, connector: int) -> str:
    return f"{charger}/{connector}"


def _tables(data: dict[str, Any], name: str, keys: Sequence[str], path: Path) -> list[dict[str, Any]]:
    """Only these keys, so that planning takes none of the configuration's secrets."""
    tables = data.get(name, [])
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: {name}: is not a table")
    return [{key: value for key, value in table.items() if key in keys} for table in tables]


class _Fleet(ServiceSettings):
    control: ControlSettings = ControlSettings()
    product: ProductSettings = ProductSettings()
    site: list[SiteSettings] = []  # noqa: RUF012
    charger: list[ChargerSettings] = []  # noqa: RUF012


class ServiceFleet:
    def __init__(self, path: Path) -> None:
        data, _ = with_onboarded(read_toml(path), data_dir_of(path))
        if "fleet" in data or not (data.get("charger") or data.get("gateway")):
            raise InputError(f"{path}: is not a service's configuration with a [[charger]] or a [[gateway]]")
        planned: dict[str, Any] = {
            **(_tables(data, "service", ["timezone"], path) or [{}])[0],
            **{name: data[name] for name in ("control", "product") if name in data},
            "site": _tables(data, "site", list(SiteSettings.model_fields.keys() - {"meter"}), path),
            "charger": _tables(data, "charger", list(ChargerSettings.model_fields), path),
        }
        self.path, self._settings = path, parse_settings(_Fleet, planned, source=path)
        record = data_dir_of(path) / FILE_NAME
        self.record = record if record.is_file() else None
        sites = {site.id for site in self._settings.site}
        for charger in self._settings.charger:
            if charger.site is not None and charger.site not in sites:
                raise InputError(
                    f"{path}: charger {charger.id!r}: there is no [[site]] with id {charger.site!r}"
                )
        self._has_gateways = bool(data.get("gateway"))

    def scenario_tables(self) -> dict[str, dict[str, Any]]:
        """What the scenario's own tables default to."""
        control = self._settings.control
        return {
            "product": self._settings.product.model_dump(exclude_unset=True),
            "fleet": {
                "delay_charging": control.delay_charging,
                "departure_risk": control.departure_risk,
                "work_kw": 0,
            },
        }

    def read(self, settings: FleetSettings, zone: str) -> tuple[Installed, History | None, list[str]]:
        """The history is that of `settings` if that is a record, and else the service's own.

        All times of day are moved to the clock of `zone`, which the market's periods go by.
        """
        specs = [
            _on_the_clock_of(zone, spec)
            for charger in self._settings.charger
            for spec in charger.specs(self._settings.zone)
        ]
        sites = tuple(site.site() for site in self._settings.site)
        path = settings.history if settings.history and is_record(settings.history) else self.record
        sessions: list[RecordedSession] = []
        if path is not None:
            with open_record(path) as record:
                sessions = list(record.sessions())
                specs += self._unlisted(specs, sessions, settings)
                specs = [_with_traits(spec, record) for spec in specs]
        if not specs:
            raise InputError(f"{self.path}: has no [[charger]], and its record has no session of a gateway's")
        installed = replace(installed_as(specs, sessions), sites=sites)
        notes = []
        if self._has_gateways:
            notes.append(
                "Chargers of gateways are taken from the record, as charge-only and with no site limit."
            )
        history = recorded_history(sessions, specs, zone, path) if path else None
        return installed, history, notes

    def _unlisted(
        self, specs: Sequence[ConnectorSpec], sessions: Sequence[RecordedSession], settings: FleetSettings
    ) -> list[ConnectorSpec]:
        """Further connectors that a station has reported, and those of gateways."""
        listed, first = {(s.id, s.connector) for s in specs}, {s.id: s for s in specs if s.connector == 1}
        seen = [
            spec for spec in specs_of_record(sessions, settings) if (spec.id, spec.connector) not in listed
        ]
        return [
            replace(first[spec.id], connector=spec.connector)
            if spec.id in first
            else replace(spec, max_discharge_kw=0.0)
            for spec in seen
            if spec.id in first or (self._has_gateways and SEPARATOR in spec.id)
        ]


def specs_of_record(sessions: Sequence[RecordedSession], settings: FleetSettings) -> list[ConnectorSpec]:
    """With no configuration, a record gives each connector's rating, and the scenario the rest."""
    vehicle = VehicleDefaults(
        capacity_kwh=sum(kwh * share for kwh, share in settings.capacity_kwh),
        target_soc=settings.history_soc,
        min_soc=settings.min_soc,
        max_soc=settings.max_soc,
        assumed_soc=settings.min_soc,
    )
    ratings_kw = {(session.charger, session.connector): session.max_charge_kw for session in sessions}
    return [
        ConnectorSpec(
            id=charger,
            connector=number,
            max_charge_kw=rating_kw,
            max_discharge_kw=rating_kw * settings.bidirectional,
            efficiency=settings.efficiency,
            vehicle=vehicle,
        )
        for (charger, number), rating_kw in ratings_kw.items()
    ]


def _on_the_clock_of(zone: str, spec: ConnectorSpec) -> ConnectorSpec:
    vehicle = spec.vehicle
    if not isinstance(vehicle.departure, time):
        return spec
    today = datetime.combine(datetime.now(UTC).date(), vehicle.departure, vehicle.timezone)
    return replace(spec, vehicle=replace(vehicle, departure=today.astimezone(ZoneInfo(zone)).time()))


def _with_traits(spec: ConnectorSpec, record: Record) -> ConnectorSpec:
    traits = TraitKeeper(record.state(traits_key(spec))).known
    harms = any(traits.get(name) for name in PAUSE_HARMS)
    discharge_kw = min(spec.max_discharge_kw, traits.get("most_discharge_kw", math.inf))
    return replace(
        spec,
        min_charge_kw=traits.get("least_charge_kw") if spec.min_charge_kw is None else spec.min_charge_kw,
        max_discharge_kw=0.0 if traits.get("unsigned_discharge") else discharge_kw,
        may_pause=not harms if spec.may_pause is None else spec.may_pause,
    )


def installed_as(specs: Sequence[ConnectorSpec], sessions: Sequence[RecordedSession]) -> Installed:
    """Where no session says whether a connector's cars report a SOC, a bidirectional one's are taken to."""
    with_soc: dict[str, list[bool]] = defaultdict(list)
    for session in sessions:
        if session.had_soc is not None:
            with_soc[_name(session.charger, session.connector)].append(session.had_soc)
    reports_soc, fitted = [], []
    for spec in specs:
        seen = with_soc[_name(spec.id, spec.connector)]
        reports_soc.append(sum(seen) > len(seen) / 2 if seen else spec.max_discharge_kw > 0)
        on_ac = spec.min_charge_kw is None and not reports_soc[-1] and spec.max_charge_kw <= MOST_AC_KW
        least_kw = min(LEAST_PILOT_A * spec.kw_per_amp, spec.max_charge_kw)
        fitted.append(replace(spec, min_charge_kw=least_kw) if on_ac else spec)
    return Installed(specs=tuple(fitted), reports_soc=tuple(reports_soc))


def recorded_history(
    sessions: Sequence[RecordedSession], specs: Sequence[ConnectorSpec], zone: str, source: Path
) -> History | None:
    """Of these connectors. None if none of their sessions has ended."""
    names = [_name(spec.id, spec.connector) for spec in specs]
    known = set(names)
    sessions = [session for session in sessions if _name(session.charger, session.connector) in known]
    if not any((session.plug_out_utc_s or 0) > session.plug_in_utc_s for session in sessions):
        return None
    plug_in_s, plug_out_s, energy_kwh, stated_utc_s, peak_kw = np.array(
        [(s.plug_in_utc_s, s.plug_out_utc_s, s.energy_kwh, s.stated_utc_s, s.peak_kw) for s in sessions],
        dtype=np.float64,
    ).T
    remarks = Remarks(
        drivers=[session.driver or "" for session in sessions],
        stated_utc_s=stated_utc_s,
        peak_kw=np.where((peak_kw > 0) & (energy_kwh >= _TELLING_KWH), peak_kw, math.nan),
        finished=np.array([session.finished is not False for session in sessions]),
    )
    whose = [_name(session.charger, session.connector) for session in sessions]
    return history_of(
        plug_in_s, plug_out_s, energy_kwh, whose, zone=zone, source=source, remarks=remarks, connectors=names
    )
