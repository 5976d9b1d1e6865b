import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.fleetreserve.operator.rig import TOKEN, charger, running, write_config
from tests.support import program, until


async def text_of(rig):
    return (await rig.client.get(f"http://{rig.service.http_address}/metrics")).text


async def scrape(rig):
    """(name without its prefix, label values in the order of their names) -> value."""
    return {
        (
            sample.name.removeprefix("fleetreserve_"),
            *(v for _, v in sorted(sample.labels.items())),
        ): sample.value
        for family in text_string_to_metric_families(await text_of(rig))
        for sample in family.samples
    }


async def test_an_activation_in_base_units(rig):
    rig.dial.value = 49.9
    await rig.run(20)
    before = await scrape(rig)
    await rig.run(10)
    seen = await scrape(rig)
    expected = {
        ("frequency_hertz",): 49.9,
        ("request_watts",): -5000,
        ("delivered_watts",): -5000,
        ("bid_watts", "up"): 10_000,
        ("available_watts", "up"): 33_000,
        ("mode", "running"): 1,
        ("mode", "paused"): 0,
        ("meter_health", "ok", "dial"): 1,
        ("connectors", "active"): 3,
        ("ticks_total",): 33,
        ("tick_lateness_seconds_bucket", "+Inf"): 33,
        ("connector_target_soc_ratio", "cp2", "1"): 0.5,
    }
    assert {key: seen[key] for key in expected} == pytest.approx(expected, rel=0.001)
    energy = ("delivered_joules_total", "up")
    assert seen[energy] - before[energy] == pytest.approx(5000 * 10, rel=0.001)
    powers = [value for key, value in seen.items() if key[0] == "connector_power_watts"]
    assert sum(powers) == pytest.approx(seen["power_watts",])
    assert seen["vehicles", "50-60%"] + seen["vehicles", "60-70%"] == 3
    assert seen["record_size_bytes",] > 0 and seen["record_free_bytes",] > 0


async def test_a_bid_beyond_the_fleet_shows_as_shortfall(tmp_path):
    async with running(write_config(tmp_path, chargers=1, kw=20)) as rig:
        rig.dial.value = 49.8
        await rig.run(50)
        before = await scrape(rig)
        await rig.run(2)
        seen = await scrape(rig)
    short_w = 20_000 - seen["available_watts", "up"]
    assert short_w > 0 and seen["shortfall_watts",] == pytest.approx(short_w, rel=0.01)
    for name in ("shortfall_joules_total", "error_joules_total"):
        assert seen[name,] - before[name,] == pytest.approx(2 * short_w, rel=0.01)
    assert seen["alarm", "capacity_below_bid", "critical"] == seen["alarm", "under_delivery", "critical"] == 1


async def test_what_is_unknown_or_stale_has_no_sample(rig):
    rig.dial.value = 0
    await rig.run(5)
    seen = await scrape(rig)
    assert not {("frequency_hertz",), ("signal_ratio",), ("mqtt_connected",)} & seen.keys()
    assert seen["alarm", "meter_stale", "critical"] == seen["meter_health", "implausible", "dial"] == 1
    assert seen["reserve_available",] == 0
    rig.clock.advance(10)
    seen = await scrape(rig)
    assert seen["loop_alive",] == 0
    assert not {"power_watts", "bid_watts", "connector_soc_ratio"} & {key[0] for key in seen}


async def test_a_failing_record(rig, monkeypatch):
    rig.fill_disk(monkeypatch)
    await rig.run(5)
    await until(lambda: rig.service.recorder.failure)
    seen = await scrape(rig)
    assert seen["record_failing",] == 1 and seen["record_backlog_ticks",] >= 4


async def test_series_do_not_grow_beyond_the_setting(tmp_path):
    seen = {}
    for chargers in (2, 40):
        service = f'token = "{TOKEN}"\nmetrics_connectors = 2\ndata_dir = "{chargers}"'
        async with running(write_config(tmp_path, chargers=chargers, service=service)) as rig:
            assert (await scrape(rig))["ticks_total",] == 0
            await rig.run(3)
            seen[chargers] = await scrape(rig)
    assert seen[2].keys() == seen[40].keys()
    assert (seen[2]["connectors_omitted",], seen[40]["connectors_omitted",]) == (0, 38)


async def test_promtool_finds_nothing_even_with_an_awkward_id(tmp_path):
    async with running(write_config(tmp_path, more=charger('Hof \\"2\\" {ä}\\\\'))) as rig:
        await rig.run(3)
        assert ("connector_state", 'Hof "2" {ä}\\', "1") in await scrape(rig)
        text = await text_of(rig)
    done = subprocess.run([program("promtool"), "check", "metrics"], input=text.encode(), capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")
