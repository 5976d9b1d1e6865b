"""`python -m tests.car_park --seeds 1000`: many days, on all cores. Exits 1 if any has a fault."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.car_park.day import draw_day
from tests.car_park.stage import Stage


def play(seed):
    stage = Stage(draw_day(seed))
    return stage.play(), stage.judge.departures, stage.judge.owed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    failed = departures = owed = 0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for faults, left, judged in pool.map(play, range(arguments.first, arguments.first + arguments.seeds)):
            failed, departures, owed = failed + bool(faults), departures + left, owed + judged
            for fault in faults:
                print(fault, flush=True)
    print(f"{failed} of {arguments.seeds} days have a fault; {owed} of {departures} departures were owed")
    sys.exit(bool(failed))
