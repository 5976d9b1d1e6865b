import json

import numpy as np
import pytest
from typer.testing import CliRunner

from controller.clock import VirtualClock
from controller.controller import Controller
from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec, VehicleDefaults
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import BidBook, both_ways
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from drivers.config.base import parse_settings, read_toml
from fleetreserve.cli import build_app
from fleetreserve.commands.injection import is_bench, rehearse, run_live
from fleetreserve.config import Config
from fleetreserve.record.delivery import read_record
from fleetreserve.service import service
from markets.prequalification import sine
from markets.prequalification.trial import Player, Trial, directions, input_for
from markets.validation.delivery import Delivery
from markets.validation.judge import judge
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from tests.markets.deliveries import BLOCK_START
from tests.support import ROOT, free_port

FAST, SLOW = (ROOT / "config" / f"prequalify-{speed}.toml" for speed in ("fast", "slow"))
QUICK = {"name": "own", "curve": [[-0.2, -1], [0, 0]], "directions": "up", "full_s": 4, "endurance_s": 20}


def config_of(path, **tables):
    return parse_settings(Config, {**read_toml(path), **tables}, source=path)


def prequalify(*args):
    return CliRunner().invoke(
        build_app("prequalify"), ["prequalify", *map(str, args)], catch_exceptions=False
    )


@pytest.fixture
def few_cycles(monkeypatch):
    """An emulated fleet is stationary after one cycle, and the rest would only cost time."""
    monkeypatch.setattr(sine, "_CYCLES", dict.fromkeys(sine._CYCLES, (2, 1)))


def test_a_fast_fleet_passes_fcr_d(few_cycles):
    result = rehearse(config_of(FAST, product={"name": "fcr-d-up", "endurance_s": 60}), 20)
    assert (result.reasons, result.qualified_kw) == ([], 20)


def test_a_seven_second_fleet_fails_fcr_d(few_cycles):
    result = rehearse(config_of(SLOW, product={"name": "fcr-d-up", "endurance_s": 60}), 20)
    failed = {c.name.split()[0].strip(":") for c in result.criteria if not c.passed}
    assert (failed, result.qualified_kw) == ({"power", "energy", "deactivation", "stability"}, 0)


def test_the_seven_second_fleet_meets_the_15_s_and_30_s_criteria_of_fcr_ce():
    result = rehearse(config_of(SLOW, product={"name": "fcr-ce", "endurance_s": 150}), 20)
    timed = [c.passed for c in result.criteria if c.name in ("response at 15 s", "response at 30 s")]
    assert (timed, result.verdict) == ([True] * 4, "pass")
    assert 19 < result.qualified_kw <= 20


def test_the_capacity_is_what_the_fleet_offers_and_more_than_that_fails():
    config = config_of(FAST, product=QUICK)
    offered = rehearse(config, None)
    assert (offered.verdict, offered.tested_kw) == ("pass", pytest.approx(0.8 * 44))
    assert rehearse(config, 60).verdict == "fail"


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_the_controller_runs_every_product_and_the_validator_passes_it(product):
    step_s = 0.2 if product.full_s < 2 else 1.0
    clock, vehicle = VirtualClock(BLOCK_START), VehicleDefaults(target_soc=0.3)
    fleet = Fleet(
        clock,
        [ConnectorSpec(id=name, max_charge_kw=11, max_discharge_kw=11, vehicle=vehicle) for name in "abc"],
    )
    chargers = VirtualFleet(fleet, Emulation(delay_s=0.1, ramp_kw_per_s=100, sample_s=0.1, noise_kw=0.02))
    time_s, ends = np.arange(140) * step_s, directions(product)
    wave = (1.2 * np.sin(np.arange(140) / 9) * np.cos(np.arange(140) / 31)).clip(
        ends.get("up", 0), ends.get("down", 0)
    )
    player = Player(
        [Trial(name="", time_s=time_s, values=np.array([input_for(product, x) for x in wave]))], clock
    )
    player.start(-30)
    meter, bid = Meter("input", player), both_ways(15, product)
    inputs = {"meters": [], "signal": meter} if product.follows_signal else {"meters": [meter]}
    controller, rows = Controller(fleet, **inputs), []
    for _ in time_s:
        controller.write(tick := controller.tick(TickInputs(product=product, bids=BidBook(standing=bid))))
        rows.append(
            (
                tick.utc_s,
                tick.frequency_hz,
                bid.up_kw,
                bid.down_kw,
                tick.baseline_kw,
                tick.power_kw,
                tick.signal,
            )
        )
        clock.advance(step_s)
        chargers.step(step_s)
    result = judge(
        Delivery(**dict(zip(Delivery.__dataclass_fields__, np.array(rows).T, strict=False))), product
    )
    assert result.reasons == []
    assert result.periods[0].gain == pytest.approx(1, abs=0.03)


async def test_a_live_test_is_marked_in_the_record_and_is_no_delivery(tmp_path, monkeypatch):
    class Clock(VirtualClock):
        chargers = None

        def advance(self, seconds):
            super().advance(seconds)
            self.chargers.step(seconds)

    class Emulated(service.Service):
        async def __aenter__(self):
            await super().__aenter__()
            self.clock.chargers = VirtualFleet(self.fleet)
            return self

    monkeypatch.setattr(service, "Service", Emulated)
    (tmp_path / "grid.csv").write_text(
        "time,hz\n" + "".join(f"{1_700_000_000 + n},50.02\n" for n in range(400))
    )
    config = config_of(
        FAST,
        product=QUICK,
        meter=[{"driver": "trace", "file": tmp_path / "grid.csv"}],
        service={"data_dir": tmp_path, "http": f"127.0.0.1:{free_port()}"},
        ocpp={"listen": f"127.0.0.1:{free_port()}"},
    )
    result = await run_live(config, 20, clock=Clock(BLOCK_START))
    assert (result.reasons, result.qualified_kw, result.virtual) == ([], 20, False)
    assert set(result.logs[0].grid_hz) == {50.02}
    delivery, _ = read_record(tmp_path)
    assert delivery.injected.all()
    assert delivery.power_kw.min() == pytest.approx(-20, abs=0.5)
    assert judge(delivery, result.product).reasons[0].startswith("nothing to judge")


def own_product(tmp_path, text):
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in QUICK.items())
    (tmp_path / "c.toml").write_text(text.replace('name = "fcr-d-up"', table))
    return tmp_path / "c.toml"


def test_the_command_rehearses_an_emulated_fleet_and_writes_its_report(tmp_path):
    done = prequalify(own_product(tmp_path, FAST.read_text()), "--json", "--out", tmp_path / "out")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["verdict"], result["qualified_kw"], result["virtual"]) == (
        0,
        "pass",
        20,
        True,
    )
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"criteria.csv", "log.csv", "report.html"}
    assert not (tmp_path / "data").exists()
    failed = prequalify(tmp_path / "c.toml", "--kw", 100)
    assert failed.exit_code == 1
    assert "Verdict: fail; 0 kW qualified of 100 kW tested" in failed.stdout


@pytest.mark.parametrize(("host", "bench"), [("127.0.0.1", True), ("192.0.2.7", False)])
def test_chargers_on_loopback_are_rehearsed_unless_power_was_agreed_to(host, bench):
    plain = [{key: v for key, v in one.items() if key != "emulate"} for one in read_toml(FAST)["charger"]]
    config = config_of(FAST, charger=plain, ocpp={"listen": f"{host}:9000"})
    assert (is_bench(config, stated=False), is_bench(config, stated=True)) == (bench, False)


def test_real_power_is_not_moved_unasked(tmp_path):
    config = own_product(tmp_path, FAST.read_text().replace("\nemulate =", "\nemulate = false #", 1))
    with pytest.raises(InputError, match=r"moves 20 kW through the chargers for 151 minutes; give --yes"):
        prequalify(config, "--product", "fcr-ce")
    assert not (tmp_path / "data").exists()


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--kw", "nan", "--kw: must be"),
        ("--area", "../x", "file name"),
        ("--product", "x", "unknown product"),
    ],
)
def test_bad_flags_are_refused(flag, value, message):
    with pytest.raises(InputError, match=message):
        prequalify(FAST, flag, value)


def test_a_fleet_with_no_car_is_refused():
    chargers = [{**charger, "emulate": {"plugged": False}} for charger in read_toml(FAST)["charger"]]
    with pytest.raises(InputError, match="nothing to test"):
        rehearse(config_of(FAST, charger=chargers), 20)
