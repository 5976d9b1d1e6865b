"""Each check passes a clean log, and fails once that log has been doctored."""

import math
import subprocess
import sys
from copy import deepcopy
from types import SimpleNamespace as Line

import pytest

from tests.campaign import checks
from tests.campaign.evidence import Evidence
from tests.support import ROOT

LENGTH_S = 60


@pytest.fixture
def evidence():
    """For a minute at 49.8 Hz, `giver` delivers the bid of 8 kW while `leaver` charges for its trip."""
    usual = {"host": "controller", "site": "yard", "max_charge_kw": 11, "max_discharge_kw": 11}
    usual |= {"watchdog_s": 12, "stops": False, "fed_by_polls": False, "assured_kw": 6, "capacity_kwh": 1.5}
    usual |= {"proxied": True}
    chargers = [
        Line(**usual, id="giver", soc=0.6, target_soc=0.2, departure_s=None),
        Line(**usual, id="leaver", soc=0.3, target_soc=0.35, departure_s=LENGTH_S),
    ]
    devices, samples, times = {}, {time: {} for time in range(LENGTH_S)}, range(LENGTH_S)
    for name, kw, soc, soc_per_s in (("giver", -8, 0.6, -0.0016), ("leaver", 6, 0.3, 0.001)):
        same = {"plugged": 1, "command_kw": kw, "power_kw": kw}
        devices[name] = [Line(time=t, command_age_s=t % 4, soc=soc + soc_per_s * t, **same) for t in times]
        for time in times:
            samples[time][name] = Line(setpoint_kw=kw, power_kw=kw, state="active")
    devices["leaver"][-1].plugged = 0
    run = Line(
        start=-1,
        end=LENGTH_S,
        length_s=LENGTH_S,
        bid_kw=8,
        chargers=chargers,
        sites=[Line(id="yard", import_kw=15, export_kw=5, other_load_kw=3)],
        grid=[(time, 49.8) for time in times],
        faults=[],
        troubles=[],
        chains=[Line(host="controller", fault=None, ticks=LENGTH_S)],
    )
    ticks = [Line(time=time, frequency_hz=49.8, baseline_kw=6, power_kw=-2, available=1) for time in times]
    said = [
        {"time": time, "id": "leaver", "action": action, "params": params, "answer": answer}
        for time, action, params, answer in (
            (0, "Authorize", {"idTag": "A"}, {"idTagInfo": {"status": "Accepted"}}),
            (1, "StartTransaction", {"meterStart": 0}, {"transactionId": 7}),
            (30, "MeterValues", {"meterValue": [{"sampledValue": [{"context": "Sample.Clock"}]}]}, {}),
            (59, "StopTransaction", {"transactionId": 7, "meterStop": 100}, {}),
        )
    ]
    return Evidence(run=run, devices=devices, ticks=ticks, samples=samples, said=said, ledger=deepcopy(said))


def doctor(lines, **values):
    for line in lines:
        vars(line).update(values)


def fault(evidence, kind, target, start, end):
    evidence.run.faults.append(Line(kind=kind, target=target, start=start, end=end, delay_s=0))


def fails(check, evidence):
    return any(line.startswith(f"{check.__name__}:") for line in checks.findings(evidence))


def test_the_clean_log_passes(evidence):
    assert not list(checks.findings(evidence))
    assert len(list(checks.reachable_departures(evidence))) == 1


@pytest.mark.parametrize(
    ("check", "name", "values"),
    [
        (checks.charger_limits, "leaver", {"power_kw": 11.1}),
        (checks.charger_limits, "giver", {"command_kw": -11.1}),
        (checks.soc_limits, "giver", {"soc": 0.185}),
        (checks.soc_limits, "leaver", {"soc": 0.815}),
        (checks.site_limits, "giver", {"power_kw": 6.1}),
        (checks.site_limits, "leaver", {"power_kw": -0.1}),
    ],
)
def test_one_line_beyond_a_limit(evidence, check, name, values):
    doctor(evidence.devices[name][30:31], **values)
    assert fails(check, evidence)


def test_a_car_may_fill_up_only_while_it_is_out_of_reach(evidence):
    fault(evidence, "kill", "controller", 20, 35)
    doctor(evidence.devices["leaver"][22:38], soc=0.9)
    assert not fails(checks.soc_limits, evidence)
    doctor(evidence.devices["leaver"][38:45], soc=0.9)
    assert fails(checks.soc_limits, evidence)


@pytest.mark.parametrize(("until_s", "failing"), [(34, False), (35, True)])
def test_a_discharge_that_outlives_its_command(evidence, until_s, failing):
    for line in evidence.devices["giver"][20:]:
        line.command_age_s, line.power_kw = line.time - 20, -8 * (line.time <= until_s)
    assert fails(checks.watchdogs, evidence) == failing


@pytest.mark.parametrize(("kind", "target"), [("kill", "controller"), ("cut_in", "giver")])
def test_a_discharge_that_is_kept_alive_through_a_fault(evidence, kind, target):
    fault(evidence, kind, target, 10, 35)
    assert fails(checks.watchdogs, evidence)


@pytest.mark.parametrize(("until_s", "failing"), [(37, False), (38, True)])
def test_a_watchdog_that_polls_feed_counts_from_the_loss_of_its_link(evidence, until_s, failing):
    evidence.run.chargers[0].fed_by_polls = True
    fault(evidence, "cut", "giver", 23, LENGTH_S)
    for line in evidence.devices["giver"][20:]:
        line.command_age_s, line.power_kw = line.time - 20, -8 * (line.time <= until_s)
    assert fails(checks.watchdogs, evidence) == failing


def test_a_missed_departure_counts_only_if_it_was_reachable(evidence):
    doctor(evidence.devices["leaver"], soc=0.335)
    assert fails(checks.departures, evidence)
    evidence.run.chargers[1].target_soc = 0.4
    assert not fails(checks.departures, evidence)


@pytest.mark.parametrize(
    ("stops", "soc", "failing"), [(True, 0.32, False), (True, 0.31, True), (False, 0.32, True)]
)
def test_only_a_model_that_stops_is_excused_and_only_for_that_time(evidence, stops, soc, failing):
    evidence.run.chargers[1].stops = stops
    fault(evidence, "kill", "controller", 10, 39)
    doctor(evidence.devices["leaver"][20:40], command_kw=0, power_kw=0)
    doctor(evidence.devices["leaver"], soc=soc)
    assert fails(checks.departures, evidence) == failing


def test_a_claim_beyond_what_was_given(evidence):
    evidence.ticks[30].power_kw = -2.2
    assert fails(checks.claims, evidence)
    evidence.ticks[30].power_kw, evidence.samples[30]["giver"].power_kw = -2, -8.1
    assert fails(checks.claims, evidence)


def test_a_stale_measurement_hides_an_under_delivery(evidence):
    doctor(evidence.devices["giver"][20:], power_kw=-6, command_kw=-6)
    assert fails(checks.hidden_under_delivery, evidence)
    assert fails(checks.claims, evidence)


@pytest.mark.parametrize("shown_by", [{"available": 0}, {"power_kw": math.nan}, {"power_kw": 0}, "a gap"])
def test_the_ways_in_which_an_under_delivery_shows(evidence, shown_by):
    doctor(evidence.devices["giver"][20:], power_kw=-6, command_kw=-6)
    if shown_by == "a gap":
        del evidence.ticks[20:]
    else:
        doctor(evidence.ticks[20:], **shown_by)
    assert not fails(checks.hidden_under_delivery, evidence)


def test_a_frozen_frequency_hides_an_under_delivery(evidence):
    evidence.run.grid[20:] = [(time, 50.0) for time, _ in evidence.run.grid[20:]]
    assert fails(checks.hidden_under_delivery, evidence)


def test_a_service_that_does_not_come_back_or_never_delivers(evidence):
    evidence.run.troubles.append("controller exited with 1")
    assert fails(checks.recovery, evidence)
    evidence.run.troubles.clear()
    doctor(evidence.ticks, available=0)
    assert fails(checks.recovery, evidence)


@pytest.mark.parametrize("found", [{"fault": "link 3 has been changed"}, {"ticks": 0}])
def test_a_chain_that_is_broken_or_empty(evidence, found):
    doctor(evidence.run.chains, **found)
    assert fails(checks.chains, evidence)


@pytest.mark.parametrize("lost", ["its measurement", "its commands"])
def test_a_car_that_leaves_the_reserve_with_the_backend(evidence, lost):
    fault(evidence, "stop", "backend", 25, 45)
    assert not fails(checks.backend_outages, evidence)
    if lost == "its measurement":
        evidence.samples[30]["giver"].power_kw = math.nan
    else:
        doctor(evidence.devices["giver"][30:35], command_kw=0)
    assert fails(checks.backend_outages, evidence)
    fault(evidence, "cut", "leaver", 28, 32)
    assert fails(checks.backend_outages, evidence)
    fault(evidence, "cut", "giver", 28, 32)
    assert not fails(checks.backend_outages, evidence)


@pytest.mark.parametrize("place", range(4))
def test_a_message_that_is_lost_once_its_station_has_had_an_answer(evidence, place):
    del evidence.ledger[place]
    assert fails(checks.lost_bills, evidence)
    del evidence.said[place]["answer"]
    assert not list(checks.findings(evidence))


@pytest.mark.parametrize(("place", "failing"), [(1, True), (2, False), (3, False)])
def test_only_a_repeated_start_makes_a_second_bill(evidence, place, failing):
    evidence.ledger.insert(place, evidence.ledger[place])
    assert fails(checks.false_bills, evidence) == bool(list(checks.findings(evidence))) == failing


@pytest.mark.parametrize(
    ("place", "change"),
    [
        (0, {"answer": {"idTagInfo": {"status": "Blocked"}}}),
        (1, {"answer": {"transactionId": 8}}),
        (3, {"params": {"transactionId": 7, "meterStop": 101}}),
        (2, {"action": "fault"}),
    ],
)
def test_an_invented_answer_or_a_changed_message(evidence, place, change):
    evidence.ledger[place] |= change
    assert fails(checks.false_bills, evidence)


@pytest.mark.parametrize("order", [(0, 1, 3, 2), (0, 1, 2, 3, 2)])
def test_a_message_that_comes_after_a_later_one(evidence, order):
    evidence.ledger[:] = [evidence.ledger[place] for place in order]
    assert fails(checks.order_of_bills, evidence)


def test_the_checks_load_nothing_of_the_product():
    code = "import sys, tests.campaign.checks, tests.campaign.evidence; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"controller", "drivers", "fleetreserve", "markets", "simulators"} & set(loaded)
