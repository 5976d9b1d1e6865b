"""One short run. `make campaign` makes long ones."""

import resource

import pytest

from tests.campaign import checks
from tests.campaign.evidence import read
from tests.campaign.plan import BACKEND_FAULTS, KINDS, draw, with_backend
from tests.campaign.stage import Stage

SEED, LENGTH_S = 2257, 45


def test_a_seed_gives_one_plan_and_the_short_one_has_every_fault():
    plan = draw(SEED, LENGTH_S)
    assert plan == draw(SEED, LENGTH_S) != draw(SEED + 3, LENGTH_S)
    assert {fault.kind for fault in plan.faults} == set(KINDS)
    assert {fault.target for fault in plan.faults if fault.kind == "kill"} == {*plan.hosts, "broker"}


def test_a_backend_adds_its_own_faults_and_leaves_the_others():
    plan = draw(SEED, 300)
    outages = with_backend(plan, alone=True).faults
    assert {(fault.target, fault.kind) for fault in outages} == set(BACKEND_FAULTS)
    assert with_backend(plan).faults == (*plan.faults, *outages)


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.timeout(300)
async def test_a_short_campaign_finds_nothing(tmp_path):
    plan = with_backend(draw(SEED, LENGTH_S))
    await Stage(plan, tmp_path).run()
    evidence = read(tmp_path)
    assert not list(checks.findings(evidence))
    # The checks had something to judge.
    assert len(evidence.run.faults) == len(plan.faults)
    assert list(checks.reachable_departures(evidence))
    assert any(row.power_kw < -1 for rows in evidence.devices.values() for row in rows)
    billed = {call["id"] for call in evidence.said if "answer" in call and "Sample.Clock" in str(call)}
    assert billed == {charger.id for charger in plan.chargers if charger.proxied}
    assert "the record cannot be written" in (tmp_path / "gateway1.log").read_text()
