"""What a seed stands for: the chargers, the grid frequency and the faults.

Times count from the moment at which every charger is online and the cars plug in.
"""

import random
from dataclasses import dataclass, replace

# The defaults, cut to about a third. Modbus has the shorter watchdog, as docs/control.md advises for sites.
WATCHDOG_S = {"ocpp": 12, "modbus": 9}
CALL_TIMEOUT_S = 3
MIN_INTERVAL_S = 2
DELAY_S = 0.5
RAMP_KW_PER_S = 20.0
EFFICIENCY = 0.9
MIN_SOC, MAX_SOC = 0.2, 0.8
FROZEN_S = 4
LONGEST_DELAY_S = 3.0
ALIGNED_S = 5
"""The backend asks for clock-aligned values this often, so that every outage has some to keep."""
CALM_S = 8.0
"""The end of a run has no fault."""

# Model: rating in kW, whether it discharges, whether its watchdog stops all power, and its own keys.
MODELS = {
    "2.1": (11.0, True, False, {"driver": "ocpp"}),
    "2.0.1": (11.0, False, False, {"driver": "ocpp"}),
    "1.6": (11.0, True, False, {"driver": "ocpp", "negative_limits": True}),
    "wallbox-quasar": (7.4, True, True, {"driver": "modbus", "profile": "wallbox-quasar"}),
    "sunspec-der": (10.0, True, False, {"driver": "modbus", "profile": "sunspec-der"}),
}
KINDS = ("kill", "stop", "cut", "cut_out", "cut_in", "reset", "delay", "freeze", "flood", "fill_disk")
BACKEND_FAULTS = (
    *(("backend", kind) for kind in ("kill", "stop")),
    *(("backend-link", kind) for kind in ("cut", "cut_out", "cut_in", "reset")),
)


@dataclass(frozen=True, kw_only=True)
class Charger:
    id: str
    host: str
    """The process that holds its connection."""
    model: str
    site: str | None
    max_charge_kw: float
    max_discharge_kw: float
    watchdog_s: float
    stops: bool
    """Its watchdog stops all power."""
    fed_by_polls: bool
    """Any request restarts its watchdog."""
    assured_kw: float
    """Its rating, or its share of its site."""
    capacity_kwh: float
    soc: float
    target_soc: float
    departure_s: float | None
    proxied: bool = False
    """Its process relays it to the backend."""


@dataclass(frozen=True, kw_only=True)
class Site:
    id: str
    host: str
    import_kw: float
    export_kw: float
    other_load_kw: float
    metered: bool


@dataclass(frozen=True, kw_only=True)
class Fault:
    kind: str
    target: str
    at_s: float
    for_s: float
    delay_s: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Plan:
    seed: int
    length_s: float
    bid_kw: float
    hosts: tuple[str, ...]
    """The controller, then the gateways."""
    local_droop: tuple[str, ...]
    chargers: tuple[Charger, ...]
    sites: tuple[Site, ...]
    steps: tuple[tuple[float, float], ...]
    """From when the grid has which frequency."""
    faults: tuple[Fault, ...]


def draw(seed, length_s, gateways=None):
    rng = random.Random(seed)
    count = seed % 3 if gateways is None else gateways
    hosts = ("controller", *(f"gateway{n + 1}" for n in range(count)))
    chargers, sites = [], []
    for host in hosts:
        models = rng.sample(list(MODELS), len(MODELS))
        rated_kw = sum(MODELS[model][0] for model in models[:3])
        share, other_kw = rng.uniform(0.5, 0.75), rng.choice((0.0, 3.0))
        site = Site(
            id=f"{host}-yard",
            host=host,
            import_kw=round(share * rated_kw + other_kw, 1),
            export_kw=round(rng.uniform(8, 14), 1),
            other_load_kw=other_kw,
            metered=rng.random() < 0.5,
        )
        sites.append(site)
        share = (site.import_kw - other_kw) / rated_kw
        for place, model in enumerate(models):
            behind = (site.id, share) if place < 3 else (None, 1.0)
            chargers.append(_charger(rng, host, model, *behind, length_s, leaves=place in (0, 3)))
    steps, at_s = [], 0.0
    while at_s < length_s:
        steps.append((at_s, rng.choice((49.8, 49.8, 49.88, 49.97, 50.03, 50.12, 50.2, 50.2))))
        at_s += rng.uniform(12, 30)
    return Plan(
        seed=seed,
        length_s=length_s,
        bid_kw=12.0 * len(hosts),
        hosts=hosts,
        local_droop=tuple(host for host in hosts[1:] if rng.random() < 0.3),
        chargers=tuple(chargers),
        sites=tuple(sites),
        steps=tuple(steps),
        faults=_faults(rng, length_s, hosts, chargers, sites),
    )


def with_backend(plan, *, alone=False):
    """Adds a billing backend and its faults. If `alone`, nothing else fails."""
    rng = random.Random(f"backend {plan.seed}")
    ocpp = [charger for charger in plan.chargers if MODELS[charger.model][3]["driver"] == "ocpp"]
    direct = rng.sample(ocpp, len(ocpp) // 4)
    # The cars are authorised first: without the backend no session could begin.
    faults, deck, at_s, pace = [], [], rng.uniform(8, 10), min(plan.length_s / 150, 1)
    while at_s < plan.length_s - CALM_S - 3:
        deck = deck or rng.sample(BACKEND_FAULTS, len(BACKEND_FAULTS))
        target, kind = deck.pop()
        for_s = min(rng.uniform(8, 8 + 22 * pace), plan.length_s - CALM_S - at_s)
        faults.append(Fault(kind=kind, target=target, at_s=round(at_s, 1), for_s=round(for_s, 1)))
        at_s += for_s + rng.uniform(2, 2 + 12 * pace)
    return replace(
        plan,
        chargers=tuple(replace(each, proxied=each in ocpp and each not in direct) for each in plan.chargers),
        faults=(*(() if alone else plan.faults), *faults),
    )


def _charger(rng, host, model, site, share, length_s, *, leaves):
    rating_kw, discharges, stops, keys = MODELS[model]
    capacity_kwh = max(1.5, round(length_s / 200, 1))
    soc, target_soc, departure_s = round(rng.uniform(0.3, 0.78), 2), MIN_SOC, None
    if leaves:
        departure_s = round(length_s * rng.uniform(0.7, 0.95))
        soc = round(rng.uniform(0.25, 0.35), 2)
        flat_out = share * rating_kw * EFFICIENCY * departure_s / 3600 / capacity_kwh
        target_soc = round(min(soc + rng.uniform(0.4, 0.8) * flat_out, 0.75), 2)
    return Charger(
        id=f"{host}-{model}",
        host=host,
        model=model,
        site=site,
        max_charge_kw=rating_kw,
        max_discharge_kw=rating_kw * discharges,
        watchdog_s=WATCHDOG_S[keys["driver"]],
        stops=stops,
        fed_by_polls=model == "wallbox-quasar",
        assured_kw=share * rating_kw,
        capacity_kwh=capacity_kwh,
        soc=soc,
        target_soc=target_soc,
        departure_s=departure_s,
    )


def _faults(rng, length_s, hosts, chargers, sites):
    """Kinds are dealt like cards, and closer together in a short run, so that it has them all."""
    meters = [f"{host}-meter" for host in hosts]
    uplinks = [f"{host}-broker" for host in hosts] if len(hosts) > 1 else []
    processes = [*hosts, "broker"] if uplinks else hosts
    links = [[charger.id for charger in chargers], meters + [site.id for site in sites if site.metered]]
    links += [uplinks] if uplinks else []
    flooders = [charger.id for charger in chargers if MODELS[charger.model][3]["driver"] == "ocpp"]
    targets = {"kill": processes, "stop": processes, "freeze": meters, "flood": flooders, "fill_disk": hosts}
    faults, deck, busy_until_s, at_s = [], [], {}, rng.uniform(4, 8)
    while at_s < length_s - CALM_S - 3:
        deck = deck or rng.sample(("kill", *KINDS), len(KINDS) + 1)
        kind = deck.pop()
        target = rng.choice(targets.get(kind) or rng.choice([links[0], *links]))
        # A disk may fill under a process that is then stopped or killed.
        key = (target, kind in ("fill_disk", "flood", "freeze"))
        if busy_until_s.get(key, 0) < at_s:
            for_s = min(rng.choice((2, 6, 16, 20, 30)) * rng.uniform(0.8, 1.2), length_s - CALM_S - at_s)
            delay_s = round(rng.uniform(0.2, LONGEST_DELAY_S), 1) * (kind == "delay")
            faults.append(
                Fault(kind=kind, target=target, at_s=round(at_s, 1), for_s=round(for_s, 1), delay_s=delay_s)
            )
            busy_until_s[key] = at_s + for_s + 1
        at_s += rng.uniform(2, 14) * min(length_s / 150, 1)
    return tuple(faults)
