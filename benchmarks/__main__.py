"""Runs the benchmarks and prints a Markdown table. Exit 1 if a target is missed."""

import argparse
import importlib
import os
import platform
import sys
from pathlib import Path

NAMES = sorted(
    path.stem for path in Path(__file__).parent.glob("*.py") if "\ndef run(quick" in path.read_text()
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default all")
    parser.add_argument("--quick", action="store_true", help="smaller and shorter; the targets may not apply")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Benchmark | Measure | Result | Target | |\n|---|---|---|---|---|")
    missed = False
    for name in arguments.names or NAMES:
        for result in importlib.import_module(f"benchmarks.{name}").run(arguments.quick):
            verdict = {True: "met", False: "missed", None: ""}[result.met]
            print(
                f"| `{name}` | {result.measure} | {result.value} | {result.target} | {verdict} |", flush=True
            )
            missed |= verdict == "missed"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
