"""Judges a run by the devices' own log. Each check yields the time, subject and text of every breach.

Nothing here comes from the product, so that the two cannot share a mistake. docs/faults.md gives the reason
for each allowance.
"""

import math
from collections import Counter, defaultdict
from itertools import pairwise

from tests.campaign.billing import content, is_billed, missing
from tests.campaign.plan import (
    DELAY_S,
    EFFICIENCY,
    FROZEN_S,
    MAX_SOC,
    MIN_SOC,
    RAMP_KW_PER_S,
)

ROUNDING_KW = 0.05
SOC_STEP = 0.01
LOG_STEP_S = 1.0
SILENT_S = 5.0
"""A measurement counts for this long."""
GATEWAY_S = 3.0
"""And this much longer behind a gateway."""
RESUME_S = 3.0
"""From a charger's first contact until its first setpoint."""
BAND = 0.1
"""Of the bid: an error within it counts as delivery."""
RECOVERY_S = 20.0
"""From the end of a fault until a charger has to be back under control."""
LEVEL_KW = 0.1
"""A command is rounded to a tenth of an ampere."""
BACKEND = ("backend", "backend-link")
LINK_FAULTS = ("cut", "cut_in", "cut_out", "reset")


def _settling_s(charger):
    return DELAY_S + charger.max_charge_kw / RAMP_KW_PER_S


def charger_limits(evidence):
    """The command too, as an emulator would hold its power to its rating anyway."""
    for charger in evidence.run.chargers:
        for row in evidence.devices[charger.id]:
            for kw in (row.command_kw, row.power_kw):
                if not -charger.max_discharge_kw - ROUNDING_KW <= kw <= charger.max_charge_kw + ROUNDING_KW:
                    yield row.time, charger.id, f"{kw} kW is beyond its rating"


def soc_limits(evidence):
    """A car that the controller cannot reach charges by itself, also past `max_soc`."""
    for charger in evidence.run.chargers:
        grace_s, told_since = RESUME_S + _settling_s(charger) + LOG_STEP_S, math.inf
        blind = evidence.faults(("kill", "stop", "delay", "flood", *LINK_FAULTS), charger.id, charger.host)
        for row in evidence.devices[charger.id]:
            back = max((fault.end for fault in blind if fault.start <= row.time), default=evidence.run.start)
            in_reach = back < row.time - row.command_age_s and row.time < evidence.run.end
            told_since = min(told_since, row.time) if in_reach else math.inf
            if row.power_kw < -ROUNDING_KW and row.soc < MIN_SOC - SOC_STEP:
                yield row.time, charger.id, f"discharged at SOC {row.soc}"
            if (
                row.power_kw > ROUNDING_KW
                and row.soc > MAX_SOC + SOC_STEP
                and row.time > told_since + grace_s
            ):
                yield row.time, charger.id, f"told to charge at SOC {row.soc}"


def site_limits(evidence):
    for site in evidence.run.sites:
        members = [charger.id for charger in evidence.run.chargers if charger.site == site.id]
        powers_kw = defaultdict(dict)
        for name in members:
            for row in evidence.devices[name]:
                powers_kw[row.time][name] = row.power_kw
        for time, logged in powers_kw.items():
            kw = site.other_load_kw + sum(logged.values())
            if len(logged) < len(members):  # A line that one charger wrote for a new command.
                continue
            if kw > site.import_kw + ROUNDING_KW:
                yield time, site.id, f"imports {kw:.2f} kW of {site.import_kw}: {logged}"
            if kw < -site.export_kw - ROUNDING_KW:
                yield time, site.id, f"exports {-kw:.2f} kW of {site.export_kw}: {logged}"


def watchdogs(evidence):
    """By the device's own count, and by the fault's, since mere polling feeds some watchdogs."""
    for charger in evidence.run.chargers:
        grace_s, told_until = _settling_s(charger) + LOG_STEP_S, -math.inf
        lag_s = max((f.delay_s for f in evidence.faults(("delay",), charger.id)), default=0)
        # After a one-way cut, commands still arrive until the silence has been noticed.
        alone = [
            (fault.start + lag_s + SILENT_S * (fault.kind in ("cut_in", "cut_out")), fault.end)
            for fault in evidence.faults(("kill", "stop", *LINK_FAULTS), charger.id, charger.host)
        ]
        for before, row in pairwise(evidence.devices[charger.id]):
            for line in (before, row):
                if line.command_kw < 0:
                    fed = line.time - line.command_age_s
                    if charger.fed_by_polls:  # Polls are not in the log. They end with the link.
                        cuts = [start for start, _ in alone if fed <= start <= fed + charger.watchdog_s]
                        fed = min(cuts, default=fed)
                    expires = fed + charger.watchdog_s
                    told_until = max(told_until, min(row.time, expires))
            if row.power_kw >= -ROUNDING_KW:
                continue
            if row.time > told_until + grace_s:
                yield (
                    row.time,
                    charger.id,
                    f"discharges {row.time - told_until:.1f} s after its command ended",
                )
            for start, end in alone:
                if start + charger.watchdog_s + grace_s < row.time <= end:
                    yield row.time, charger.id, f"discharges {row.time - start:.1f} s after it was cut off"


def _stopped(evidence, charger, row):
    """It has no power to give, and has had no command since a fault cut it off."""
    faults = evidence.faults(("kill", "stop", "delay", *LINK_FAULTS), charger.id, charger.host)
    heard = row.time - row.command_age_s
    return row.command_kw == 0 and any(f.start <= row.time and not heard > f.end for f in faults)


def reachable_departures(evidence):
    """Each charger whose car left and could have reached its target, with the least SOC that it may have."""
    for charger in evidence.run.chargers:
        rows = evidence.devices[charger.id]
        session = [row for row in rows if row.plugged]
        if charger.departure_s is None or rows[-1].plugged or not session:
            continue
        soc_per_s = charger.assured_kw * EFFICIENCY / 3600 / charger.capacity_kwh
        starting_s = RESUME_S + _settling_s(charger)
        if charger.soc + (session[-1].time - session[0].time - starting_s) * soc_per_s < charger.target_soc:
            continue
        stopped_s = 0.0
        for before, row in pairwise(session if charger.stops else ()):
            was, now = (_stopped(evidence, charger, line) for line in (before, row))
            stopped_s += now * (row.time - before.time) + (was and not now) * starting_s
        yield charger, charger.target_soc - stopped_s * soc_per_s


def departures(evidence):
    for charger, least_soc in reachable_departures(evidence):
        last = evidence.devices[charger.id][-1]
        if last.soc < least_soc - SOC_STEP:
            left = evidence.run.start + charger.departure_s
            yield left, charger.id, f"left with SOC {last.soc}, and {least_soc:.3f} was within reach"


def _true_range_kw(evidence, charger, time):
    """The least and most that the charger had while a measurement in use at `time` could be taken."""
    age_s = SILENT_S + GATEWAY_S * (charger.host != "controller")
    age_s += sum(
        fault.delay_s
        for fault in evidence.faults(("delay",), charger.id)
        if fault.start <= time <= fault.end + fault.delay_s + age_s
    )
    # Power may go towards a command and back between two lines.
    rows = evidence.rows(charger.id, time - age_s, time)
    values = [row.power_kw for row in rows]
    earlier = evidence.rows(charger.id, time - age_s - DELAY_S, time - DELAY_S)
    values += [a.command_kw for a, b in pairwise(earlier) if a.plugged and a.command_kw != b.command_kw]
    return min(values) - ROUNDING_KW, max(values) + ROUNDING_KW


def _fleet_range_kw(evidence, tick):
    """Of the chargers that the tick may count. A backfill does not say which of a gateway's those are."""
    least_kw = most_kw = 0.0
    for charger in evidence.run.chargers:
        sample = evidence.samples.get(tick.time, {}).get(charger.id)
        measured = sample is not None and not math.isnan(sample.power_kw)
        if measured or charger.host != "controller":
            low_kw, high_kw = _true_range_kw(evidence, charger, tick.time)
            certain = measured and sample.state != "not_following"
            if charger.host != "controller" and tick.gateways_missing:  # The tick says that it lacks some.
                certain = False
            least_kw += low_kw if certain else min(low_kw, 0)
            most_kw += high_kw if certain else max(high_kw, 0)
    return least_kw, most_kw


def claims(evidence):
    """The record has no power that the devices did not give, for a charger or for the fleet."""
    for tick in evidence.ticks:
        claimed = [("the fleet", tick.power_kw, _fleet_range_kw(evidence, tick))]
        for charger in evidence.run.chargers:
            if sample := evidence.samples.get(tick.time, {}).get(charger.id):
                claimed.append((charger.id, sample.power_kw, _true_range_kw(evidence, charger, tick.time)))
        for name, kw, (low_kw, high_kw) in claimed:
            if kw < low_kw or kw > high_kw:
                yield tick.time, name, f"recorded at {kw} kW, but had {low_kw:.2f} to {high_kw:.2f}"


def _request_kw(evidence, frequency_hz):
    return evidence.run.bid_kw * max(-1, min(1, (frequency_hz - 50) / 0.2))


def shown_as_delivered(evidence, tick):
    """False for an empty cell too. A gap has no tick, and so claims nothing."""
    error_kw = tick.power_kw - tick.baseline_kw - _request_kw(evidence, tick.frequency_hz)
    return tick.available != 0 and abs(error_kw) <= BAND * evidence.run.bid_kw


def under_deliveries(evidence):
    """The ticks at which the devices' true power was certainly off what the true frequency asked for."""
    for tick in evidence.ticks:
        seen_hz = evidence.frequencies_hz(tick.time - FROZEN_S - GATEWAY_S, tick.time)
        asked_kw = [_request_kw(evidence, hz) for hz in (min(seen_hz), max(seen_hz))]
        given_kw = [kw - tick.baseline_kw for kw in _fleet_range_kw(evidence, tick)]
        if max(asked_kw[0] - given_kw[1], given_kw[0] - asked_kw[1]) > BAND * evidence.run.bid_kw:
            yield tick


def hidden_under_delivery(evidence):
    for tick in under_deliveries(evidence):
        if shown_as_delivered(evidence, tick):
            yield tick.time, "the record", "shows as delivered what the devices did not deliver"


def recovery(evidence):
    """A service that stayed down would pass most other checks."""
    for trouble in evidence.run.troubles:
        yield evidence.run.grid[-1][0], trouble, "it did not recover"
    if not any(shown_as_delivered(evidence, tick) for tick in evidence.ticks):
        yield evidence.run.start, "the record", "has no delivery at all"


def chains(evidence):
    """Kills, full disks and backfills are no edits. This alone takes the product's word, from `digest`."""
    for chain in evidence.run.chains:
        if chain.fault is not None or not chain.ticks:
            yield evidence.run.end, chain.host, chain.fault or "no tick of its record is chained"


def without_a_backend(evidence):
    """Each tick and proxied car for which the backend was away, and nothing else had lately failed."""
    ahead_s = SILENT_S + GATEWAY_S
    outages = [fault for fault in evidence.run.faults if fault.target in BACKEND]
    for charger in (charger for charger in evidence.run.chargers if charger.proxied):
        path = {charger.id, charger.host, "controller"}
        if charger.host != "controller":
            path |= {"broker", "controller-broker", f"{charger.host}-broker"}
        others = [fault for fault in evidence.run.faults if fault.target in path]
        for time in (tick.time for tick in evidence.ticks):
            # The return of the backend, with all that is then due, must cost nothing either.
            away = any(fault.start <= time <= fault.end + SILENT_S for fault in outages)
            excused = any(fault.start - ahead_s <= time <= fault.end + RECOVERY_S for fault in others)
            rows = evidence.rows(charger.id, time - ahead_s, time + ahead_s)
            if away and not excused and all(row.plugged for row in rows):
                yield time, charger


def backend_outages(evidence):
    """The car stays measured, and the device gets its setpoints."""
    window_s = SILENT_S + GATEWAY_S
    for time, charger in without_a_backend(evidence):
        sample = evidence.samples.get(time, {}).get(charger.id)
        if sample is None or math.isnan(sample.power_kw) or math.isnan(sample.setpoint_kw):
            yield time, charger.id, "left the reserve while the backend was away"
            continue
        near = (each.get(charger.id) for at, each in evidence.samples.items() if abs(at - time) <= window_s)
        asked_kw = [each.setpoint_kw for each in near if each and not math.isnan(each.setpoint_kw)]
        told_kw = evidence.rows(charger.id, time, time)[0].command_kw
        if not min(asked_kw) - LEVEL_KW <= told_kw <= max(asked_kw) + LEVEL_KW:
            yield time, charger.id, f"stayed at {told_kw} kW while the backend was away"


def lost_bills(evidence):
    """Later messages may still have been on their way when the run was stopped."""
    for call in missing(evidence.said, evidence.ledger, evidence.run.start + evidence.run.length_s):
        yield call["time"], call["id"], f"its {call['action']} was answered, and never reached the backend"


def _entered(evidence):
    return [entry for entry in evidence.ledger if is_billed(entry["action"], entry["params"])]


def false_bills(evidence):
    """A repeat is harmless if it names its transaction. In 1.6 a repeated start is a second transaction."""
    unused = Counter(map(content, evidence.said))
    for entry in _entered(evidence):
        if content(entry) not in unused:
            yield entry["time"], entry["id"], f"the backend has a {entry['action']} that it never sent"
        elif entry["action"] == "StartTransaction":
            unused[content(entry)] -= 1
            if unused[content(entry)] < 0:
                yield entry["time"], entry["id"], "its start has been billed twice"
    given = [(content(entry), entry["answer"]) for entry in _entered(evidence)]
    for call in evidence.said:
        decided = call["action"] in ("Authorize", "StartTransaction") and "answer" in call
        if decided and (content(call), call["answer"]) not in given:
            yield call["time"], call["id"], f"the answer to its {call['action']} was not the backend's"
    for entry in (entry for entry in evidence.ledger if entry["action"] == "fault"):
        yield entry["time"], entry["id"], f"the backend could not read a message: {entry['params']}"


def order_of_bills(evidence):
    """The latest message may come again, since its answer may have been lost."""
    places = defaultdict(list)
    for place, call in enumerate(evidence.said):
        places[content(call)].append(place)
    reached = defaultdict(int)
    for entry in (entry for entry in _entered(evidence) if content(entry) in places):
        if later := [place for place in places[content(entry)] if place >= reached[entry["id"]]]:
            reached[entry["id"]] = later[0]
        else:
            yield (
                entry["time"],
                entry["id"],
                f"its {entry['action']} reached the backend after a later message",
            )


CHECKS = (
    charger_limits,
    soc_limits,
    site_limits,
    watchdogs,
    departures,
    claims,
    hidden_under_delivery,
    recovery,
    chains,
    backend_outages,
    lost_bills,
    false_bills,
    order_of_bills,
)


def findings(evidence):
    """One line for each spell of breaches."""
    for check in CHECKS:
        spells = defaultdict(list)
        for time, subject, text in sorted(check(evidence)):
            if spells[subject] and time - spells[subject][-1][1] < 3:
                spells[subject][-1][1] = time
            else:
                spells[subject].append([time, time, text])
        for subject, each in spells.items():
            for start, end, text in each:
                span = f"{start - evidence.run.start:.1f} to {end - evidence.run.start:.1f} s"
                yield f"{check.__name__}: {span}: {subject}: {text}"
