import pytest

from tests.car_park.day import draw_day
from tests.car_park.stage import Stage


class Noticed(Exception):
    pass


@pytest.mark.parametrize("seed", [0, 6, 12])
def test_a_whole_day_keeps_every_limit_and_departure(seed):
    stage = Stage(draw_day(seed))
    assert stage.play() == []
    assert stage.judge.owed


@pytest.mark.parametrize(
    ("safeguard", "without", "fault"),
    [
        ("controller.sites.limits.Sites.room", None, "import"),
        ("controller.dispatch.flexibility.floor_level", 0.0, "short"),
        ("controller.fleet.session_keeper.same_vehicle", False, "split"),
    ],
)
def test_the_judge_notices_a_controller_without_a_safeguard(monkeypatch, safeguard, without, fault):
    monkeypatch.setattr(safeguard, lambda *_: without)

    def stop_once_noticed(stage):
        if any(f": {fault} at" in found for found in stage.judge.faults):
            raise Noticed

    with pytest.raises(Noticed):
        stage = Stage(draw_day(0))
        stage.play(watch=stop_once_noticed)
        stop_once_noticed(stage)
