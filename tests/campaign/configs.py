"""A plan as the configuration of each process, with every link led through a proxy."""

import json
from datetime import UTC, datetime

from tests.campaign import plan as given
from tests.campaign.proxy import Proxy
from tests.interop.peer import upstream
from tests.support import free_port

_METER = {"driver": "modbus", "profile": "eastron-sdm630", "host": "127.0.0.1"}


class Wiring:
    """`tables` are what the processes are told, `bench` what the emulators are."""

    def __init__(self, plan, broker_port, backend_port):
        self.tables, self.http, self._vehicles = {}, {}, {}
        self.proxies = {"backend-link": Proxy(backend_port)}
        self.bench = {"meter": [], "site": [], "charger": []}
        for host in plan.hosts:
            self.http[host], ocpp_port = free_port(), free_port()
            self.tables[host] = {
                "service": {"data_dir": f"{host}-data", "http": f"127.0.0.1:{self.http[host]}"},
                "ocpp": {"listen": f"127.0.0.1:{ocpp_port}", "call_timeout_s": given.CALL_TIMEOUT_S},
                "site": [],
                "charger": [],
                "meter": [],
            }
            meter = _METER | {"frozen_s": given.FROZEN_S, "emulate": {"frequency_hz": 50}}
            self._add(host, "meter", *(meter | port for port in self._modbus_ports(f"{host}-meter")))
            for site in (site for site in plan.sites if site.host == host):
                self._add_site(site)
            for charger in (charger for charger in plan.chargers if charger.host == host):
                self._add_charger(charger, ocpp_port)
        controller = self.tables["controller"]
        controller["bid"] = {"kw": plan.bid_kw}
        if gateways := plan.hosts[1:]:
            controller["mqtt"] = self._broker("controller", broker_port)
            controller["gateway"] = [{"id": n, "local_droop": n in plan.local_droop} for n in gateways]
        for name in gateways:
            self.tables[name]["uplink"] = {"id": name, **self._broker(name, broker_port)}

    def set_departures(self, start_utc_s):
        for charger, vehicle in self._vehicles.items():
            if charger.departure_s is not None:
                departure = datetime.fromtimestamp(start_utc_s + charger.departure_s, UTC)
                vehicle["departure"] = departure.isoformat()

    def write(self, folder):
        for name, tables in (*self.tables.items(), ("bench", self.bench)):
            (folder / f"{name}.toml").write_text(toml(tables))

    def _add(self, host, table, told, emulated):
        self.tables[host][table].append(told)
        self.bench[table].append(emulated)

    def _modbus_ports(self, name):
        proxy = self.proxies[name] = Proxy(free_port())
        return {"port": proxy.port}, {"port": proxy.target_port}

    def _broker(self, host, port):
        proxy = self.proxies[f"{host}-broker"] = Proxy(port)
        return {"broker": f"127.0.0.1:{proxy.port}"}

    def _add_site(self, site):
        entry = {key: getattr(site, key) for key in ("id", "import_kw", "export_kw", "other_load_kw")}
        meters = [{"meter": _METER | p} for p in self._modbus_ports(site.id)] if site.metered else [{}, {}]
        self._add(site.host, "site", *(entry | meter for meter in meters))

    def _add_charger(self, charger, ocpp_port):
        timing = {"delay_s": given.DELAY_S, "ramp_kw_per_s": given.RAMP_KW_PER_S}
        vehicle = {"capacity_kwh": charger.capacity_kwh, "target_soc": charger.target_soc}
        vehicle |= {"min_soc": given.MIN_SOC, "max_soc": given.MAX_SOC}
        self._vehicles[charger] = vehicle
        entry = {
            key: getattr(charger, key) for key in ("id", "max_charge_kw", "max_discharge_kw", "watchdog_s")
        }
        entry |= {"efficiency": given.EFFICIENCY, "vehicle": vehicle}
        entry |= timing | given.MODELS[charger.model][3] | ({"site": charger.site} if charger.site else {})
        entry["emulate"] = timing | {"soc": charger.soc, "plugged": False}
        if entry["driver"] == "ocpp":
            proxy = self.proxies[charger.id] = Proxy(ocpp_port)
            entry |= {} if charger.model == "2.1" else {"min_interval_s": given.MIN_INTERVAL_S}
            entry["emulate"] |= {"version": charger.model, "url": f"ws://127.0.0.1:{proxy.port}"}
            relayed = {"upstream": upstream(self.proxies["backend-link"].port, on_outage="hold")}
            self._add(charger.host, "charger", entry | relayed if charger.proxied else entry, entry)
        else:
            entry["host"] = "127.0.0.1"
            self._add(charger.host, "charger", *(entry | port for port in self._modbus_ports(charger.id)))


def toml(tables):
    return "".join(
        f"[[{name}]]\n{_keys(entry)}" if isinstance(table, list) else f"[{name}]\n{_keys(entry)}"
        for name, table in tables.items()
        for entry in (table if isinstance(table, list) else [table])
    )


def _keys(table):
    return "".join(f"{key} = {_value(value)}\n" for key, value in table.items())


def _value(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)
