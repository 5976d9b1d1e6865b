import pytest

from controller.fleet.memory import Memory
from controller.sites.limits import Sites
from tests.car_park.day import draw_day
from tests.car_park.stage import Stage


@pytest.mark.parametrize("seed", [0, 3, 6, 11, 12])
def test_a_whole_day_keeps_every_limit_and_departure(seed):
    stage = Stage(draw_day(seed))
    assert stage.play() == []
    assert stage.judge.owed


@pytest.mark.parametrize(
    ("owner", "method", "seed", "fault"), [(Sites, "room", 6, "import"), (Memory, "load_session", 1, "short")]
)
def test_the_judge_notices_a_controller_without_a_safeguard(monkeypatch, owner, method, seed, fault):
    monkeypatch.setattr(owner, method, lambda *_: None)
    assert any(f": {fault} at" in found for found in Stage(draw_day(seed)).play())
