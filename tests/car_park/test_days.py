import numpy as np
import pytest

from tests.car_park.day import draw_day
from tests.car_park.stage import Stage


@pytest.mark.parametrize("seed", [0, 3, 6, 11, 12])
def test_a_whole_day_keeps_every_limit_and_departure(seed):
    stage = Stage(draw_day(seed))
    assert stage.play() == []
    assert stage.judge.owed


@pytest.mark.parametrize(
    ("safeguard", "without", "fault"),
    [
        ("controller.sites.limits.Sites.room", None, "import"),
        ("controller.dispatch.flexibility._must_prove_its_power", np.False_, "short"),
        ("controller.fleet.session_keeper.same_vehicle", False, "split"),
    ],
)
def test_the_judge_notices_a_controller_without_a_safeguard(monkeypatch, safeguard, without, fault):
    monkeypatch.setattr(safeguard, lambda *_: without)
    assert any(f": {fault} at" in found for found in Stage(draw_day(0)).play())
