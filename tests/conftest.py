import gc
import os

import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "quick",
    max_examples=50,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # Shrinking a simulated hour takes minutes; "long" does it.
)
settings.register_profile(
    "long", settings.get_profile("quick"), phases=list(Phase), max_examples=3000, derandomize=False
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# The commands that tests start would each spin up a pool of threads that their small arrays never use.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Each takes tens of seconds. Started last, one of them would keep the whole suite waiting.
_LONG_TESTS = (
    "test_a_week_with_the_installed_package_alone",
    "test_a_short_campaign_finds_nothing",
    "test_a_whole_day_keeps_every_limit_and_departure",
    "test_a_third_misbehave",
    "test_the_ledger_equals_that_of_a_run_without_us",
    "test_after_kill_9_discharge_ends",
    "test_the_demo_plays_a_file",
    "test_a_bid_is_sold_delivered_through_the_proxy",
)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection loads stays to the end, so the garbage collector need never look through it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_runtest_setup():
    """Tests make many objects and few cycles. A command that runs in this process sets the usual back."""
    gc.set_threshold(20_000)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """xdist gives each worker an equal run of the list. Each run is made to begin with some long tests."""
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    if workers == 1:
        return
    long = [item for item in items if item.name.startswith(_LONG_TESTS)]
    items[:] = [item for item in items if not item.name.startswith(_LONG_TESTS)]
    count, start = len(items) + len(long), 0
    for worker in range(workers):
        items[start:start] = long[worker::workers]
        start += (count - start) // (workers - worker)


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("FLEETRESERVE_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"a skip fails in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))
