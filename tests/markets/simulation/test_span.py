from datetime import date, datetime

import numpy as np
import pytest

from controller.errors import InputError
from controller.reserve.products import PRODUCTS
from drivers.files.prices.series import Prices
from drivers.files.traces.trace import Trace
from markets.bidding.calendar import day_start
from markets.scheduling.settings import ScheduleScenario
from markets.simulation.span import choose_span
from markets.simulation.tariff import tariff
from markets.simulation.vehicle_types import typed_cars
from simulators.fleets.vehicle_types import VehicleType

FCR = PRODUCTS["fcr-ce"]
APRIL = day_start(FCR, date(2025, 4, 1))


def trace(hours):
    utc_s = APRIL + np.arange(0, hours * 3600, 10.0)
    return Trace(utc_s=utc_s, period_s=10, frequency_hz=np.full(len(utc_s), 50.0))


def test_the_default_is_a_day_or_all_of_a_shorter_trace():
    assert choose_span(FCR, None).seconds == 86_400
    assert choose_span(FCR, trace(50)).seconds == 86_400
    span = choose_span(FCR, trace(2))
    assert (span.start_utc_s, span.seconds, span.trace_offset_s, span.notes) == (APRIL, 7200, 0, ())


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_days_follow_the_local_clock(day, hours):
    assert choose_span(FCR, None, start_utc_s=day_start(FCR, day), days=2).seconds == (hours + 24) * 3600


def test_a_trace_from_another_date_is_moved_to_the_bids_and_keeps_its_time_of_day():
    start_s = datetime.fromisoformat("2019-06-08T06:00+02:00").timestamp()
    span = choose_span(FCR, trace(50), implied_utc_s=start_s)
    assert (span.start_utc_s, span.start_utc_s + span.trace_offset_s) == (start_s, APRIL + 6 * 3600)
    assert "played from 2025-04-01T04:00:00Z" in span.notes[0]
    chosen = choose_span(FCR, trace(50), start_utc_s=start_s, trace_start_utc_s=APRIL + 60)
    assert chosen.start_utc_s + chosen.trace_offset_s == APRIL + 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 1}, "has 7,200 s from 2025-03-31T22:00:00Z, not the 86,400 s"),
        ({"start_utc_s": APRIL - 1}, "outside the file.*--trace-start"),
        ({"trace_start_utc_s": APRIL + 7200}, "outside the file"),
        ({"days": 1, "duration_s": 5}, "not both"),
        *(({"duration_s": seconds}, "--duration") for seconds in (0, -1, float("nan"), 1e30)),
    ],
)
def test_a_span_that_cannot_be_had_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        choose_span(FCR, trace(2), **options)


def test_listed_prices_repeat_daily_and_a_reserve_file_is_filled_with_its_mean():
    scenario = ScheduleScenario.model_validate({"schedule": {"energy_price": list(range(24))}})
    edges = APRIL + 86_400 + np.array([-310.0, -300, 0, 300])
    ends = APRIL + np.array([43_200.0, 86_400])
    reserve = Prices(start_utc_s=ends - 43_200, end_utc_s=ends, price=np.array([10.0, 30]))
    prices = tariff(scenario, edges, None, reserve)
    assert prices.energy.tolist() == [23, 23, 0]
    assert (prices.up + prices.down).tolist() == [30, 30, 20]
    assert "mean price" in prices.notes[0]


def test_vehicle_types_make_their_trips_every_day():
    trips = [{"leave": "00:00", "back": "06:00", "kwh": 5}, {"leave": "21:00", "kwh": 20}]
    types = [VehicleType(name="night", count=2, discharge_kw=0, trips=trips), VehicleType(name="parked")]
    cars = typed_cars(types, FCR.timezone, APRIL, APRIL + 2 * 86_400)
    sessions = cars.sessions
    assert sessions.vehicle.tolist() == [0, 0, 1, 1, 2]
    assert ((sessions.plug_in_utc_s - APRIL) / 3600).tolist() == [6, 30, 6, 30, 0]
    assert ((sessions.plug_out_utc_s[:2] - APRIL) / 3600).tolist() == [21, 45]
    assert sessions.trip_kwh.tolist() == [25, 25, 25, 25, 0]
    assert sessions.departure_soc.tolist() == pytest.approx([0.7, 0.7, 0.7, 0.7, 0.2])
    assert (cars.details.discharge_kw / sessions.charger_kw).tolist() == [0, 0, 0, 0, 1]
    assert cars.start_soc.tolist() == pytest.approx([0.4, 0.4, 0.5])
