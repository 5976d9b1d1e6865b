"""Records that earlier releases really wrote are opened by the service."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from fleetreserve.record import schema
from fleetreserve.record.reading import open_record
from fleetreserve.record.verification import verify_record
from tests.fleetreserve.operator.rig import running, write_config


def contents(data):
    with open_record(data) as record:
        samples = [(utc_s, roster, each.state.tolist()) for utc_s, roster, each in record.samples()]
        arrivals = sorted((each.charger, each.plug_in_utc_s) for each in record.sessions())
        return list(record.ticks()), samples, arrivals, record.events()[::-1]


@pytest.mark.parametrize("dump", ["service_276a554.sql", "service_format_3.sql"])
async def test_it_opens_whole_with_its_state_and_goes_on_to_earn(tmp_path, earnings, dump):
    (data := tmp_path / "data").mkdir()
    with closing(sqlite3.connect(data / schema.FILE_NAME)) as database:
        database.executescript((Path(__file__).parent.parent / "record" / dump).read_text())
    config = write_config(tmp_path, bid="kw = 4\nprice_eur_mw_h = 90000")
    written, before = (data / schema.FILE_NAME).read_bytes(), contents(data)
    ticks = before[0]

    old = earnings(config, "--to", "2026-12-22")
    assert (old["revenue_eur"], old["vehicles"]) == (0, [])
    assert old["unpriced_s"] == pytest.approx(len(ticks), abs=0.1)
    assert (data / schema.FILE_NAME).read_bytes() == written

    async with running(config, ticks[-1][0] // 1) as rig:
        await rig.run(40)
        assert [(bid["start"], bid["up_kw"]) for bid in await rig.get("bids")] == [
            ("2026-12-22T08:00:00Z", 7)
        ]
        assert rig.fleet.target_soc.tolist() == [0.9, 0.5, 0.5]
        assert rig.fleet.in_service.tolist() == [True, True, False]
        answer = await rig.get("earnings")
        assert len(await rig.get("sessions")) == 3
    for earlier, later in zip(before, contents(data), strict=True):
        assert later[: len(earlier)] == earlier
    assert verify_record(data).fault is None
    assert answer["revenue_eur"] == pytest.approx(4, abs=0.1)
    assert answer["unpriced_s"] == pytest.approx(old["unpriced_s"], abs=0.1)
    assert answer["vehicles"][0]["earned_eur"] > 1
