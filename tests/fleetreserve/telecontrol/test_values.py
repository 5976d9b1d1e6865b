import csv

import pytest
from pytest import approx

from drivers.telecontrol.names import NORDIC, PRESETS, READABLE
from fleetreserve.record.nordic import write_operation_logs
from fleetreserve.record.reading import open_record
from tests.controller.rig import NOON
from tests.fleetreserve.operator import rig as operator
from tests.fleetreserve.telecontrol.rig import Iec, drawn_kw, point, running

pytestmark = pytest.mark.usefixtures("no_http")
FCR_N = '[product]\nname = "fcr-n"\n'


async def by_name(rig, preset):
    values = await (await Iec.started(rig)).interrogate()
    return {name: values[address] for address, name in PRESETS[preset].items()}


async def test_the_nordic_list_is_in_mw_of_export_and_agrees_with_the_operators_log(tmp_path):
    async with running(tmp_path, 'preset = "nordic"\n', FCR_N, bid="kw = 4\nfcr_d_up_kw = 8") as rig:
        rig.dial.value = 49.7
        await rig.run(6)
        assert drawn_kw(rig) == approx(-8, abs=0.05)
        now = await by_name(rig, "nordic")
        expected = {"InsAcPow": 0.008, "Activated_Fcrn": 0.004, "Activated_FcrdUp": 0.004, "Cap_FcrdDo": 0}
        expected |= {"Cap_Fcrn": 0.004, "Cap_FcrdUp": 0.008, "RegStr_Fcrn": 0.04, "RegStr_FcrdUp": 0.02}
        expected |= {"ContStatus_Fcrn": 1, "ContStatus_FcrdDo": 0, "ResSize_FcrdDo": None, "AEM_Fcrn": 0}
        assert {name: now[name] for name in expected} == approx(expected, abs=1e-4)
        assert now["Pmin"] < now["CalcBaseline"] < now["Pmax"]
    with open_record(rig.service.recorder.path) as record:
        logs = write_operation_logs(tmp_path, record, NOON, rig.clock.utc() + 0.5)
    logged = {name: cell for log in logs for name, cell in [*csv.DictReader(log.open())][-1].items()}
    shared = logged.keys() & NORDIC.values()
    assert len(shared) == 20
    assert {name: now[name] for name in shared} == approx(
        {name: float(logged[name]) for name in shared}, abs=6e-4
    )


async def test_the_maintained_capacity_is_no_more_than_the_fleet_has_and_none_in_a_pause(tmp_path):
    async with running(tmp_path, 'preset = "nordic"\n', FCR_N, bid="kw = 4\nfcr_d_up_kw = 500") as rig:
        now = await by_name(rig, "nordic")
        assert now["Cap_Fcrn"] + now["Cap_FcrdUp"] <= now["Pmax"] - now["CalcBaseline"] + 1e-6 < 0.07
        await rig.operations.pause(who="test")
        await rig.run(1)
        now = await by_name(rig, "nordic")
        assert [now[name] for name in ("Cap_Fcrn", "RegStr_Fcrn", "ContStatus_Fcrn", "paused")] == [
            0,
            0,
            0,
            1,
        ]


async def test_endurance_is_known_for_any_product_and_the_heartbeat_counts_seconds(tmp_path):
    async with running(tmp_path, 'preset = "extended"\n') as rig:
        before = await by_name(rig, "extended")
        # Three cars can give 11 kW each for the product's quarter of an hour, against a bid of 10 kW.
        assert (before["energy_up_kwh"], before["endurance_up_min"]) == approx((8.25, 49.5))
        await rig.run(2)
        assert (await by_name(rig, "extended"))["heartbeat"] == before["heartbeat"] + 2


async def test_cars_that_only_charge_count_with_what_they_offer(tmp_path, monkeypatch):
    charge_only = (
        operator.charger("cp").replace("discharge_kw = 11", "discharge_kw = 0").replace("0.5", "0.9")
    )
    monkeypatch.setattr(operator, "charger", lambda name: charge_only.replace('"cp"', f'"{name}"'))
    async with running(tmp_path, 'preset = "extended"\n', kw=5) as rig:
        now = await by_name(rig, "extended")
        assert now["endurance_up_min"] == approx(15 * now["available_up_kw"] / 5, rel=1e-3)
        assert now["available_up_kw"] >= 5


async def test_every_name_can_be_read_and_unmeasured_power_is_invalid(tmp_path):
    table = 'preset = "none"\n' + "".join(point(n, read=name) for n, name in enumerate(READABLE, 1))
    async with running(tmp_path, table, '[product]\nname = "fcr-d-down"\n') as rig:
        for connector in rig.fleet.connectors:
            connector.set_online(False)
        rig.chargers.detach()
        await rig.run(2)
        values = await (await Iec.started(rig)).interrogate()
        now = {name: values[n] for n, name in enumerate(READABLE, 1)}
        assert [now[name] for name in ("power_kw", "response_kw", "InsAcPow", "Activated_FcrdDo")] == [
            None
        ] * 4
        assert (now["GridFreq"], now["Cap_FcrdDo"], now["ContStatus_Fcrn"], now["bid_down_kw"]) == (
            50,
            0,
            0,
            10,
        )
