"""What is allowed in a configuration but is probably not what its author wants."""

from urllib.parse import urlsplit

from controller.fleet.interfaces import LEAST_PILOT_A
from controller.reserve.bids import Bid, BidBook
from controller.reserve.reservation import reserved
from drivers.config.base import HostPort
from drivers.config.onboarded import read_onboarded
from drivers.mqtt.settings import MqttMeter, MqttSignal, MqttSiteMeter
from drivers.ocpp.settings import Upstream
from drivers.ocpp.upstream.target import upstream_of
from fleetreserve.config import Config, OcppEntry
from fleetreserve.runtime.text import listed


def _some(names: list[str]) -> str:
    return listed([repr(name) for name in names])


def _exposes_password(upstream: Upstream | None) -> bool:
    if upstream is None or not (upstream.password or upstream.forward_password):
        return False
    address = urlsplit(upstream.url or "")
    return address.scheme == "ws" and not HostPort(address.hostname or "", 0).is_loopback


def _of_mqtt(config: Config) -> list[str]:
    if (mqtt := config.mqtt) is None:
        return []
    found, inputs = [], [*config.meter, config.signal, *(site.meter for site in config.site)]
    fed = [entry for entry in inputs if isinstance(entry, MqttMeter | MqttSignal | MqttSiteMeter)]
    steers = mqtt.commands or fed or any(charger.driver == "mqtt" for charger in config.charger)
    certified = not isinstance(mqtt.tls, bool) and mqtt.tls.certificate
    if steers and not (mqtt.username or certified):
        found.append("the MQTT broker is used without a login, so any of its clients may steer the fleet")
    if not (mqtt.tls or mqtt.broker.is_loopback):
        found.append("MQTT crosses the network unencrypted; set mqtt.tls unless the network is private")
    if not all(entry.timestamps for entry in fed):
        found.append("with timestamps = false, a delayed MQTT reading passes as fresh")
    return found


def _of_product(config: Config, bids: list[Bid], span_kw: float) -> list[str]:
    if config.uplink is not None:  # A gateway is told its product.
        return []
    found, product = [], config.product.product()
    declared, hours = product.baseline == "declared", product.unlimited_endurance_s / 3600
    if product.soe_recovery_share and not declared:
        found.append(
            f"the buyer of {product.name} asks for a baseline that is declared ahead;"
            ' set product.baseline = "declared"'
        )
    if not declared and {"declare_ahead_s", "declare_period_s"} & config.product.model_fields_set:
        found.append('declare_ahead_s and declare_period_s do nothing without product.baseline = "declared"')
    if declared and any(bid.baseline_kw is not None for bid in bids):
        found.append(
            "the schedule's baseline_kw is only a wish: what is declared is what the vehicles can hold"
        )
    if config.gateway or not config.charger:  # The rest needs to know the whole fleet.
        return found
    discharges = any(charger.max_discharge_kw for charger in config.charger)
    if hours and not discharges:
        found.append(
            f"no charger can discharge, so there is no NEM and a full activation of {product.name} must be"
            f" held for {hours:g} h; cars that need little energy offer little"
        )
    held = (reserved(bid, product, limited=discharges) for bid in bids)
    held_kw = max(each.up_kw + each.down_kw for each in held)
    if max(bid.all_up_kw + bid.all_down_kw for bid in bids) <= span_kw < held_kw:
        found.append(
            f"with the power of NEM the bids need {held_kw:g} kW, but the chargers span only {span_kw:g} kW;"
            f" that is allowed only while the fleet can hold a full activation for {hours:g} h"
        )
    return found


def warnings(config: Config, bids: BidBook, now_utc_s: float) -> list[str]:
    found, specs = [], config.shared_specs()
    scheduled = [*bids.schedule.bids, *bids.on_top.bids]
    sold_kw = max(bid.all_up_kw + bid.all_down_kw for bid in [bids.standing, *scheduled])
    span_kw = sum(spec.max_charge_kw + spec.max_discharge_kw for spec in specs)
    if not (specs or config.gateway):
        found.append("no charger is configured")
    elif sold_kw > span_kw and not config.gateway:
        found.append(
            f"the up and down bids add up to {sold_kw:g} kW, but the chargers span only {span_kw:g} kW"
        )
    if shadowed := [name for name in read_onboarded(config.service.data_dir) if name not in config.onboarded]:
        found.append(f"the file's entry outranks the onboarded one, which can be removed: {_some(shadowed)}")
    if scheduled and all(bid.end_utc_s <= now_utc_s for bid in scheduled):
        found.append("every bid in the schedule is in the past")
    sells = config.bid.schedule is not None or sold_kw or bids.automatic
    if config.market is not None and sells:
        found.append("[bid] is delivered in any hour for which the market has no result")
    if not (sells or config.uplink or config.market):
        found.append("there is no bid, so the vehicles are only charged")
    if any(meter.driver == "trace" for meter in config.meter[1:]) and config.meter[0].driver != "trace":
        found.append("a replayed trace is the fallback of a real meter")
    unguarded = [c.id for c in config.charger if c.discharge_without_watchdog and c.max_discharge_kw]
    if unguarded:
        found.append(f"may keep discharging if the controller dies: {_some(unguarded)}")
    ocpp = [charger for charger in config.charger if isinstance(charger, OcppEntry)]
    if open_ := [c.id for c in ocpp if not (c.password or c.password_hash or c.certificate_name)]:
        found.append(f"connect without a password or certificate: {_some(open_)}")
    if ocpp and config.ocpp.tls is None and not config.ocpp.listen.is_loopback:
        found.append(
            "OCPP passwords cross the network unencrypted; add [ocpp.tls] unless the network is private"
        )
    if exposed := [c.id for c in ocpp if _exposes_password(upstream_of(c, config.ocpp))]:
        found.append(f"the backend's password crosses the network unencrypted; use wss://: {_some(exposed)}")
    stranded = [
        spec.id
        for spec in specs
        if spec.site and spec.unattended_kw < LEAST_PILOT_A * spec.kw_per_amp < spec.max_charge_kw
    ]
    if stranded:
        found.append(
            f"may not charge without the controller, as their site share is under 6 A: {_some(stranded)}"
        )
    if weak := [
        s.id for s in specs if not s.max_discharge_kw and s.max_charge_kw < LEAST_PILOT_A * s.kw_per_amp
    ]:
        found.append(f"rated under 6 A per phase, so cannot be commanded in amps; set phases: {_some(weak)}")
    return found + _of_product(config, [bids.standing, *scheduled], span_kw) + _of_mqtt(config)
