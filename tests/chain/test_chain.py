"""From a bid to its settlement, with the real commands between a market, a billing backend and a buyer.

The market is a stand-in and the devices are emulated. The backend is `ocpp-rpc`, and the buyer is `c104`.
"""

import asyncio
import signal
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from pytest import approx

from controller.clock import iso
from fleetreserve.commands.emulation import build_rig
from fleetreserve.config import load_config
from tests.campaign.configs import toml
from tests.campaign.programs import Program
from tests.fleetreserve.market import fingrid
from tests.fleetreserve.telecontrol.buyer import scada
from tests.interop.peer import Backend, upstream
from tests.support import cli_json, free_port, until

BID_KW, ASKED_EUR_MW_H, PAID_EUR_MW_H = 100, 5, 36
VERSIONS = ("1.6", "2.0.1", "2.1")
STEPS_HZ, STEP_S = (49.9, 50.05, 49.95, 50.1), 8
FREQUENCY, POWER, BASELINE, UP, DOWN = range(1, 6)
HOUR = timedelta(hours=1)


def configuration(backend_port, iec104_port):
    charger = {"driver": "ocpp", "password": "a-long-random-secret", "min_interval_s": 0}
    charger |= {"max_charge_kw": 75, "max_discharge_kw": 75, "negative_limits": True}
    charger["vehicle"] = {"capacity_kwh": 400, "target_soc": 0.2}
    car = {"soc": 0.55, "delay_s": 0.2, "ramp_kw_per_s": 200}
    meter = {"driver": "modbus", "profile": "eastron-sdm630", "host": "127.0.0.1", "port": free_port()}
    return {
        "service": {"data_dir": "data", "http": f"127.0.0.1:{free_port()}"},
        "product": {"name": "fcr-n"},
        "market": {"party": fingrid.PARTY, "outbox": "outbox", "inbox": "inbox"},
        "telecontrol": {"iec104": f"127.0.0.1:{iec104_port}"},
        "ocpp": {"listen": f"127.0.0.1:{free_port()}", "upstream": upstream(backend_port)},
        "meter": [meter | {"emulate": {"frequency_hz": 50}}],
        "charger": [charger | {"id": f"bus-{v}", "emulate": car | {"version": v}} for v in VERSIONS],
    }


def response_kw(points):
    return None if points[POWER] is None else points[POWER] - points[BASELINE]


def shows_the_response(bank, asked_kw, points):
    """Both at one moment, since the chargers may have moved on while a value was on its way."""
    return response_kw(points) == asked_kw and points[POWER] == approx(float(bank.power_kw.sum()), abs=1)


async def command(*arguments):
    return await asyncio.to_thread(cli_json, *arguments)


async def sell(config):
    """Bids for this hour and the next as if it were two days ago, and reads the market's answers."""
    folder, hour = config.parent, datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    row = f"{hour.isoformat()},{(hour + 2 * HOUR).isoformat()},{BID_KW},{ASKED_EUR_MW_H}"
    (folder / "bids.csv").write_text(f"start,end,kw,price_eur_mw_h\n{row}\n")
    await command("market", "bids", config, folder / "bids.csv", "--at", (hour - 48 * HOUR).isoformat())
    for document in map(fingrid.read_bids, (folder / "outbox").glob("*.xml")):
        answers = fingrid.acknowledgement(document.id), fingrid.per_bid_result(document.bids, PAID_EUR_MW_H)
        for kind, text in zip(("acknowledgement", "result"), answers, strict=True):
            (folder / f"{kind}-{document.id}.xml").write_text(text)
    return (await command("market", "results", config, *sorted(folder.glob("*.xml"))))["sold"]


async def hold(grid, frequency_hz, until_s):
    """With a flutter, as a meter that holds still is taken as frozen."""
    while time.time() < until_s:
        grid.frequency_hz = frequency_hz + int(2 * time.time()) % 3 * 1e-4
        await asyncio.sleep(0.1)


@pytest.mark.timeout(300)
async def test_a_bid_is_sold_delivered_through_the_proxy_seen_by_the_buyer_and_priced(tmp_path):
    config, backend, iec104_port = tmp_path / "controller.toml", Backend(tmp_path), free_port()
    config.write_text(toml(configuration(backend.port, iec104_port)))
    (tmp_path / "outbox").mkdir(), (tmp_path / "inbox").mkdir()
    rig, service = build_rig(load_config(config))[0], Program(tmp_path, "controller")

    async with backend, rig.running():
        await service.start()
        try:
            await until(lambda: all(each.evses[1].transaction for each in rig.stations.values()), 60)
            sold = await sell(config)
            assert {(hour["kw"], hour["price_eur_mw_h"]) for hour in sold} == {(BID_KW, PAID_EUR_MW_H)}
            async with scada(iec104_port) as buyer:
                await buyer.values(lambda points: min(points[UP] or 0, points[DOWN] or 0) >= BID_KW)
                # The span is to lie within one market period, since a short remnant of one is not judged.
                if (left_s := -time.time() % 3600) < 2 * STEP_S * len(STEPS_HZ):
                    await hold(rig.grids[0], 50, time.time() + left_s + 2)
                start_s = int(time.time()) + 1
                for frequency_hz in STEPS_HZ:
                    holding = asyncio.create_task(hold(rig.grids[0], frequency_hz, time.time() + STEP_S))
                    asked_kw = approx(BID_KW * (frequency_hz - 50) / 0.1, abs=1)
                    points = await buyer.values(partial(shows_the_response, rig.bank, asked_kw))
                    assert points[FREQUENCY] == approx(frequency_hz, abs=0.001)
                    await holding
                end_s = int(time.time())
            for (row,) in rig.rows.values():
                rig.bank.unplug(row)
            await until(lambda: str(backend.ledger()).count("EVDisconnected") == len(VERSIONS))
        finally:
            code = await service.end(signal.SIGTERM)
    assert code == 0

    (stop,) = (entry["params"] for entry in backend.ledger() if entry["action"] == "StopTransaction")
    assert (stop["transactionId"], stop["meterStop"]) == (7001, approx(1000 * rig.bank.import_kwh[0], abs=5))
    assert not [entry for entry in backend.ledger() if entry["action"] == "fault"]

    span = ("--from", iso(start_s), "--to", iso(end_s))
    result = await command("validate", tmp_path / "data", "--config", config, *span)
    assert (result["verdict"], result["penalty_eur"]) == ("pass", 0)
    assert result["revenue_eur"] == approx(
        PAID_EUR_MW_H * BID_KW / 1000 * (end_s - start_s) / 3600, abs=0.005
    )
