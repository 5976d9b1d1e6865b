import asyncio
import json
import time

import pytest
from typer.testing import CliRunner

from controller.clock import iso
from controller.errors import InputError
from fleetreserve.cli import build_app
from tests.fleetreserve.operator.rig import charger, running, write_config
from tests.support import free_port


def invoke(*args):
    done = CliRunner().invoke(build_app("status"), [str(arg) for arg in args], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


async def test_the_commands_match_the_api(tmp_path):
    path = write_config(tmp_path, chargers=1, http=f"127.0.0.1:{free_port()}", more=charger("Hof #2 ü?"))
    now_s = int(time.time())

    async def control(command, *args):
        done = await asyncio.to_thread(invoke, "control", command, path, *args)
        await rig.run()
        return done

    async with running(path, now_s) as rig:
        await rig.run(2)
        assert "above the forecast" in (await control("bid", "--kw", 99, "--to", iso(now_s + 600))).stderr
        assert rig.service.view.latest.bid.up_kw == 99
        await control("withdraw")
        (tmp_path / "bids.csv").write_text(f"start,end,kw\n{iso(now_s)},{iso(now_s + 600)},3\n")
        await control("bid", "--file", tmp_path / "bids.csv")
        await control("vehicle", "cp1", "--target-soc", 0.7, "--charge-now")
        await control("out-of-service", "Hof #2 ü?")
        await control("pause")
        text = (await asyncio.to_thread(invoke, "status", path, "--chargers", "--periods")).stdout
        for part in ("fcr-ce, paused", "bid 3.0 kW", "1 out of service, 1 charge now", "70%", "submitted"):
            assert part in text
        await control("in-service", "Hof #2 ü?")
        await control("vehicle", "cp1", "--energy-kwh", 5, "--capacity-kwh", 40)
        assert rig.fleet.capacity_kwh[0] == 40
        await control("vehicle", "cp1", "--clear")
        await control("resume")
        now = json.loads((await asyncio.to_thread(invoke, "status", path, "--json")).stdout)
        assert (now["mode"], now["connectors"]["active"]) == ("running", 2)

        path.write_text(path.read_text() + charger("broken", "colour = 1"))
        with pytest.raises(InputError, match="colour: unknown key"):
            await control("reload")
        assert json.loads((await control("stop", "--json")).stdout)["saved"]
        assert rig.service.view.latest.mode == "stopped"
        with pytest.raises(InputError, match="no charger 'cp9'"):
            await control("in-service", "cp9")


def test_what_keeps_a_command_from_the_service_is_named(tmp_path):
    path = write_config(tmp_path, http=f"127.0.0.1:{free_port()}", service='token = { env = "NOT_SET_HERE" }')
    for args, cause in [
        (("status", path), "no service is running at 127.0.0.1"),
        (("control", "stop", path), "NOT_SET_HERE is not set"),
        (("control", "bid", path), "give one of"),
        (("control", "bid", path, "--kw", "nan"), "--kw: must be a number"),
        (("control", "vehicle", path, "cp1"), "give any of"),
    ]:
        with pytest.raises(InputError, match=cause):
            invoke(*args)
    with pytest.raises(InputError, match="control needs one"):
        invoke("control", "pause", write_config(tmp_path, http=f"127.0.0.1:{free_port()}", service=""))
