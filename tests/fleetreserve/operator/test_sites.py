import pytest

from tests.fleetreserve.operator.rig import charger, running, write_config

SITES = (
    '[[site]]\nid = "yard"\nimport_kw = 20\nother_load_kw = 6\nphase_a = 35\n'
    '[[site]]\nid = "roof"\nphase_a = 20\n[[site]]\nid = "wide"\nimport_kw = 100\n'
)
ON_L1 = 'site = "roof"\nphases = [1]'
FLEET = (
    charger("y1", 'site = "yard"\nname = "Bay 1"')
    + charger("y2", 'site = "yard"')
    + "".join(charger(name, ON_L1, kw=3.7) for name in ("r1", "r2"))
    + charger("r3", 'site = "roof"\nphases = [2]', kw=3.7)
    + charger("w1", 'site = "wide"')
).replace("max_discharge_kw = 11", "")


async def test_what_limits_whom(tmp_path):
    async with running(write_config(tmp_path, chargers=0, more=SITES + FLEET), soc=0.1) as rig:
        await rig.run(40)
        found = await rig.get("sites")
        yard, roof, wide = found["sites"]
        assert (found["total"], found["limiting"]) == (3, 2)
        limit, phase = yard["limits"][:2]
        assert phase["wanted"] > phase["room"] and not phase["binds"]  # The limit in kW is tighter.
        assert (limit["limit"], limit["other_load"], limit["room"], limit["wanted"]) == (20, 6, 14, 22)
        assert limit["chargers"] == pytest.approx(rig.chargers.bank.power_kw[:2].sum(), abs=0.01)
        assert yard["held_back"] and all(held["by"] == ["import"] for held in yard["held_back"])
        assert [limit["name"] for limit in roof["limits"] if limit["binds"]] == ["L1 import"]
        assert roof["held_back"] and {held["id"] for held in roof["held_back"]} <= {"r1", "r2"}
        assert not wide["held_back"] and not wide["limits"][0]["binds"]
        assert [site["id"] for site in (await rig.get("sites", offset=1, limit=1))["sites"]] == ["roof"]
