"""A trip among the weekly departures. The clock starts on Monday 16 June at 14:00 in Berlin."""

import math

import pytest

from controller.fleet.interfaces import Vehicle
from controller.fleet.timetable import Timetable
from fleetreserve.people.week import parse_week
from tests.fleetreserve.people.rig import BERLIN, add, arrive, berlin, call


def june(text):
    return berlin(f"2025-06-{text.replace(' ', 'T')}")


@pytest.mark.parametrize(
    ("week", "trip", "now", "departure", "target_soc"),
    [
        ("daily 07:30 80%", "21 05:00", "16 20:00", "17 07:30", 0.8),
        ("daily 07:30 80%", "21 05:00", "20 07:31", "20 07:30", 0.8),
        ("daily 07:30 80%", "21 05:00", "20 09:30", "21 05:00", 0.8),
        ("daily 07:30 80%", "17 09:00", "16 20:00", "17 09:00", 0.8),
        ("daily 07:30 80%", "17 20:00", "16 20:00", "17 07:30", 0.8),
        ("daily 07:30 80%", "17 20:00", "17 08:00", "17 20:00", 0.8),
        ("daily 23:00 80%", "17 01:00", "16 20:00", "16 23:00", 0.8),
        ("daily 07:30 80%, 12:00", "17 11:00", "16 20:00", "17 07:30", 0.8),
        ("daily 07:30 80%", "16 15:00", "16 16:59", "16 15:00", 0.8),
        ("daily 07:30 80%", "16 15:00", "16 17:00", "17 07:30", 0.8),
        ("mon-fri 07:30 90%", "21 07:30", "20 20:00", "21 07:30", 0.9),
        ("mon-fri 07:30 90%; sat 10:00", None, "20 20:00", "21 10:00", 0.5),
        ("daily 07:30 40%, 09:00 90%", None, "17 07:30", "17 09:00", 0.9),
        ("daily 07:30 40%, 10:00 90%", None, "17 07:30", "17 10:00", 0.9),
        ("daily 07:30 90%, 09:00 40%", None, "17 08:00", "17 09:00", 0.9),
        ("daily 07:30 90%, 09:00 40%", None, "17 09:30", "18 07:30", 0.9),
    ],
)
def test_which_departure_is_due(week, trip, now, departure, target_soc):
    timetable = Timetable(
        week=parse_week(week),
        zone=BERLIN,
        trip_s=trip and june(trip),
        trip_soc=None,
        own_soc=None,
        default_soc=0.5,
    )
    due = timetable.due(june(now) - 7200, june(now))
    assert (due.utc_s, due.target_soc) == (june(departure), target_soc)
    assert june(now) < due.until_s < math.inf


async def power_kw_at(rig, when):
    """Of the one car, while the grid asks for all the power that it can give."""
    rig.clock.advance(june(when) - rig.clock.utc())
    rig.dial.value = 49.8
    await rig.run(15)
    return rig.chargers.bank.power_kw[0]


async def alone(rig, **fields):
    for row in (1, 2):
        rig.chargers.unplug(row)
    return await add(rig, "Ann", places=["cp1"], **fields)


async def test_a_later_trip_leaves_the_week_before_it_alone_and_outlasts_it(rig):
    ann = await alone(rig, week="mon-fri 07:30 80%")
    await call(rig, "PATCH", f"drivers/{ann}/trip", departure="2025-06-21T05:00", target_soc=1.0)
    await call(rig, "PATCH", f"drivers/{ann}/trip", charge_now=True)
    rig.clock.advance(600)
    await arrive(rig, 0)
    assert await power_kw_at(rig, "16 15:00") < 0
    assert (await power_kw_at(rig, "17 06:30"), rig.fleet.target_soc[0]) == (11, 0.8)
    rig.chargers.unplug(0)
    await rig.run()
    rig.clock.advance(june("20 18:00") - rig.clock.utc())
    await arrive(rig, 0, vehicle=Vehicle(departure_utc_s=june("23 07:30")))
    assert (await power_kw_at(rig, "21 04:30"), rig.fleet.target_soc[0]) == (11, 1)


async def test_a_trip_that_has_passed_gives_way_to_the_week(rig):
    ann = await alone(rig, week="daily 07:30 90%")
    await call(rig, "PATCH", f"drivers/{ann}/trip", departure="15:00", target_soc=0.4)
    assert await power_kw_at(rig, "17 06:30") == 11
    assert (await rig.get(f"drivers/{ann}"))["trip"] is None


async def test_the_second_of_two_close_departures_is_charged_for(rig):
    await alone(rig, week="mon 14:05 40%, 15:30 90%")
    assert await power_kw_at(rig, "16 14:06") == 11


@pytest.mark.parametrize(
    ("week", "trip", "charges"),
    [
        ("mon 14:30 40%, 15:30 90%", {}, True),
        ("mon 23:45 40%", {"departure": "00:15", "target_soc": 0.9}, True),
        ("mon 14:30 40%, 23:30 90%", {}, False),
    ],
)
async def test_what_a_second_departure_has_no_time_for_is_charged_before_the_first(rig, week, trip, charges):
    ann = await alone(rig, week=week)
    if trip:
        await call(rig, "PATCH", f"drivers/{ann}/trip", **trip)
    assert await power_kw_at(rig, "16 23:00" if trip else "16 14:01") * (1 if charges else -1) > 5


async def test_a_late_driver_keeps_the_target_while_the_next_day_is_planned(rig):
    await alone(rig, week="mon 14:05 60%; wed 07:30 90%")
    assert await power_kw_at(rig, "16 14:30") >= 0
    assert await power_kw_at(rig, "16 16:30") < 0
