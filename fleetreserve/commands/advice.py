"""What is allowed in a configuration but is probably not what its author wants."""

from controller.fleet.interfaces import LEAST_PILOT_A
from controller.reserve.bids import BidBook
from drivers.mqtt.settings import MqttMeter, MqttSignal, MqttSiteMeter
from fleetreserve.config import Config, OcppEntry
from fleetreserve.runtime.text import listed


def _some(names: list[str]) -> str:
    return listed([repr(name) for name in names])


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


def warnings(config: Config, bids: BidBook, now_utc_s: float) -> list[str]:
    found, specs = [], config.shared_specs()
    sold_kw = max(bid.up_kw + bid.down_kw for bid in [bids.standing, *bids.schedule.bids])
    span_kw = sum(spec.max_charge_kw + spec.max_discharge_kw for spec in specs)
    if not (specs or config.gateway):
        found.append("no charger is configured")
    elif sold_kw > span_kw and not config.gateway:
        found.append(
            f"the up and down bids add up to {sold_kw:g} kW, but the chargers span only {span_kw:g} kW"
        )
    if bids.schedule.bids and bids.schedule.bids[-1].end_utc_s <= now_utc_s:
        found.append("every bid in the schedule is in the past")
    if config.bid.schedule is None and not (sold_kw or bids.automatic or config.uplink):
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
    return found + _of_mqtt(config)
