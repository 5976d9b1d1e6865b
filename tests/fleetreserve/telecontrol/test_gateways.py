from pytest import approx

from tests.fleetreserve.gateway.rig import Rig
from tests.fleetreserve.telecontrol.rig import Modbus


async def test_a_controller_serves_the_whole_fleet_and_a_gateway_its_own_chargers(tmp_path, monkeypatch):
    rig, table = Rig(tmp_path, monkeypatch), {"modbus": "127.0.0.1:0", "preset": "extended"}
    config, rig.masters = rig.config, []
    rig.config = lambda name, **tables: config(name, telecontrol=table, **tables)
    try:
        await rig.start(local="b")
        rig.hz = 49.9
        *_, whole_kw = await rig.run(6)
        assert whole_kw == approx(-20, abs=0.5)
        for service, kw in ((rig.service, whole_kw), (rig.gateways["a"], rig.power_kw("a"))):
            rig.ports = {"modbus": service.telecontrol.listeners["modbus"].address.port}
            master = await Modbus.connect(rig)
            assert (await master.read(0, "15f6I"))[:2] == approx([49.9, kw], abs=0.2)
            master.writer.close()
    finally:
        await rig.close()
