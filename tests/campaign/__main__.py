"""`python -m tests.campaign --seed 3 --minutes 10`. Exits 1 if a check fails. See docs/faults.md."""

import argparse
import asyncio
import logging
import signal
import sys
import tempfile
from pathlib import Path

from tests.campaign import checks
from tests.campaign.evidence import read
from tests.campaign.plan import draw, with_backend
from tests.campaign.stage import Stage


def report(folder):
    evidence = read(folder)
    run = evidence.run
    for fault in sorted(run.faults, key=lambda fault: fault.start):
        span = f"{fault.start - run.start:6.1f} to {fault.end - run.start:6.1f} s"
        print(span, fault.kind, fault.target, f"by {fault.delay_s} s" if fault.delay_s else "")
    delivered = sum(checks.shown_as_delivered(evidence, tick) for tick in evidence.ticks)
    print(
        f"seed {run.seed}: {len(run.hosts) - 1} gateways, {len(run.faults)} faults, "
        f"{len(evidence.ticks)} ticks ({delivered} delivered, "
        f"{len(list(checks.under_deliveries(evidence)))} certainly not), "
        f"{len(list(checks.reachable_departures(evidence)))} reachable departures, "
        f"{len(evidence.said)} billing messages, "
        f"{len(list(checks.without_a_backend(evidence)))} samples with only the backend away"
    )
    found = list(checks.findings(evidence))
    print(*found, f"{'FAIL' if found else 'pass'}; the evidence is in {folder}", sep="\n")
    return bool(found)


async def play(plan, folder):
    # SIGTERM would otherwise leave the processes under test running.
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    await Stage(plan, folder).run()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.campaign", description="The fault campaign.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--gateways", type=int, choices=range(5), help="default: the seed modulo 3")
    parser.add_argument("--only-backend", action="store_true", help="nothing fails but the billing backend")
    parser.add_argument("--out", type=Path, help="a new folder for the evidence; default: a temporary one")
    parser.add_argument("--check", type=Path, metavar="DIR", help="only judge an earlier run's evidence")
    options = parser.parse_args()
    if options.check:
        if not (options.check / "run.json").is_file():
            parser.error(f"--check: {options.check} holds no finished run")
        return report(options.check)
    if not 0.5 <= options.minutes <= 1440:
        parser.error("--minutes: must be from 0.5 to 1440")
    folder = options.out or Path(tempfile.mkdtemp(prefix="campaign-"))
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        parser.error(f"--out: {folder} is not an empty folder")
    folder.mkdir(parents=True, exist_ok=True)
    logging.basicConfig(filename=folder / "emulators.log", format="%(asctime)s %(name)s %(message)s")
    plan = draw(options.seed, 60 * options.minutes, options.gateways)
    try:
        asyncio.run(play(with_backend(plan, alone=options.only_backend), folder))
    except (KeyboardInterrupt, asyncio.CancelledError):
        return "interrupted"
    return report(folder)


if __name__ == "__main__":
    sys.exit(main())
