import numpy as np
import pytest

from controller.clock import VirtualClock, iso
from controller.errors import InputError
from drivers.config.base import parse_settings
from drivers.config.trace import SignalFile, TraceMeter, TraceOptions
from drivers.files.traces.trace import TracePlayer, read_signal, read_trace
from tests.drivers.files.samples import save, utc
from tests.support import shared

T0 = utc("2025-04-03T07:00:00")
NAN = np.nan


def file(folder, values, seconds=None, name="frequency_hz"):
    rows = zip(seconds or range(len(values)), values, strict=True)
    return save(folder, (f"time,{name}\n" if name else "") + "".join(f"{iso(T0 + s)},{v}\n" for s, v in rows))


@pytest.mark.parametrize(
    ("name", "zone", "start", "rows", "missing", "period_s", "low", "high"),
    [
        ("ce_2025-04-01_14d.csv.gz", None, "2025-03-31T22", 1_209_600, 0, 1, 49.812, 50.146),
        (
            "Frequenz_20250403_20250403.csv.zip",
            "Europe/Berlin",
            "2025-04-02T22",
            86_400,
            0,
            1,
            49.812,
            50.102,
        ),
        ("RTE_Frequence_2016_03.txt", None, "2016-03-01T00", 25_920, 90, 10, 49.8638, 50.0969),
        ("gb_2026-06-22_2d.csv.gz", None, "2026-06-22T00", 172_800, 0, 1, 49.657, 50.208),
        ("gb_2019-08-09_event.csv", None, "2019-08-09T15", 601, 0, 1, 48.787, 50.225),
        ("elexon_2024-10-12_7d.csv", None, "2024-10-12T13", 40_264, 0, 15, 49.751, 50.322),
        ("kit_2017_12.csv", None, "2017-01-12T00", 4999, 0, 10, 49.9297, 50.1145),
        ("toledo_data.csv", "Europe/Madrid", "2025-04-28T09", 3600, 10, 2, 40, 50.044),
    ],
)
def test_real_files(name, zone, start, rows, missing, period_s, low, high):
    trace = read_trace(shared(f"frequency/{name}"), TraceOptions(timezone=zone))
    hz = trace.frequency_hz
    assert iso(trace.start_utc_s).startswith(start)
    assert (len(hz), np.isnan(hz).sum(), trace.period_s) == (rows, missing, period_s)
    assert (np.nanmin(hz), np.nanmax(hz)) == (low, high)
    assert set(trace.finding_counts) <= {"missing", "implausible"}
    if low == 49.812:
        assert iso(trace.utc_s[hz.argmin()]) == "2025-04-03T07:01:21Z"


def test_fingrid_layout(tmp_path):
    rows = "".join(f"2025-01-15 02:00:00.{n}00,{hz}\n" for n, hz in enumerate([50.01, 0, 0, 0, 49.99]))
    trace = read_trace(save(tmp_path, "Time,Value\n" + rows), TraceOptions(timezone="Europe/Helsinki"))
    assert (trace.start_utc_s, trace.period_s) == (utc("2025-01-15T00:00:00"), 0.1)
    assert np.array_equal(trace.hold(dt_s=0.1), [50.01, NAN, NAN, NAN, 49.99], equal_nan=True)
    assert trace.finding_counts == {"dropout": 1}


def test_elexon_flat_file(tmp_path):
    text = "HDR,SYSTEM FREQUENCY DATA\nFREQ,20190809155000,50.037\nFREQ,20190809155015,50.042\nFTR,2\n"
    assert read_trace(save(tmp_path, text)).frequency_hz.tolist() == [50.037, 50.042]


def test_seconds_from_the_start(tmp_path):
    assert read_trace(save(tmp_path, "time_s,f\n0,50\n0.5,49.9\n")).utc_s.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("name", "values", "options", "expected", "nominal_hz"),
    [
        ("", [50], {}, [50], 50),
        ("f", [59.98, 60.01], {}, [59.98, 60.01], 60),
        ("f", [49_980, 50_010], {}, [49.98, 50.01], 50),
        ("", [-18.2, 50, 0], {}, [49.9818, 50.05, 50], 50),
        ("", [-18.2, 3], {"nominal_hz": 60}, [59.9818, 60.003], 60),
        ("deviation_mhz", [50, 50], {}, [50.05, 50.05], 50),
        ("deviation_mhz", [0, 0], {}, [50, 50], 50),
        ("df [Hz]", [-0.02, 0.01], {}, [49.98, 50.01], 50),
        ("", [-0.02, 0.01], {"unit": "hz"}, [49.98, 50.01], 50),
        ("f", ["50.01 Hz", '"49,990"'], {}, [50.01, 49.99], 50),
    ],
)
def test_units(tmp_path, name, values, options, expected, nominal_hz):
    trace = read_trace(file(tmp_path, values, name=name), TraceOptions(**options))
    assert (trace.frequency_hz.tolist(), trace.nominal_hz) == (expected, nominal_hz)


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("", [-0.02, 0.01], {}, "--unit"),
        ("frequency_hz", [230, 231], {}, "no grid frequency"),
        ("frequency_hz", [-50, -50], {}, "no grid frequency"),
        ("value", [230, 231], {}, "no grid frequency"),
        ("frequency_hz", [0, 0], {}, "no frequency"),
        ("frequency_hz", ["", "NaN"], {}, "no values"),
        ("f", [60, 60], {"nominal_hz": 50}, "--nominal-hz"),
        ("freq_a,freq_b", ["50,50.1"], {}, "several columns.*--column"),
        ("power_kw", [50], {}, "no column"),
    ],
)
def test_what_is_not_clearly_a_frequency_is_refused(tmp_path, name, values, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(file(tmp_path, values, name=name), TraceOptions(**options))


def test_choosing_a_column(tmp_path):
    path = file(tmp_path, ["50,50.1"], name="freq_a,freq_b")
    for column in ("FREQ_B", "3"):
        assert read_trace(path, TraceOptions(column=column)).frequency_hz.tolist() == [50.1]


def test_faults_are_reported_and_not_mended(tmp_path):
    seconds = [0, 1, 2, 3, 3, 9, 10, 11, 12, 13, 5]
    trace = read_trace(file(tmp_path, [50, 51, 50, 50, 50, 50, "", 0, 49.5, 49.5, 49.5], seconds))
    assert [(found.kind, found.line) for found in trace.findings] == [
        ("spike", 3), ("duplicate", 6), ("gap", 7), ("missing", 8), ("dropout", 9), ("backwards", 12),
    ]  # fmt: skip
    assert ((trace.utc_s - T0).tolist(), trace.frequency_hz[1]) == (seconds, 51)
    for use in (trace.hold, lambda: TracePlayer(trace, VirtualClock())):
        with pytest.raises(InputError, match=r"data.csv: line 12.*backwards by 8 s"):
            use()


def test_hold(tmp_path):
    trace = read_trace(file(tmp_path, [50, 50.01, 50.02, 50.03, 50.04], [0, 2, 4.4, 6, 12]))
    expected = [50, 50, 50.01, 50.01, 50.01, 50.02, 50.03, 50.03, NAN, NAN, NAN, NAN, 50.04, 50.04]
    assert np.array_equal(trace.hold(), expected, equal_nan=True)
    assert np.array_equal(trace.hold(T0 + 12, 3), [50.04, 50.04, NAN], equal_nan=True)
    with pytest.raises(InputError, match="outside the file"):
        trace.hold(T0 + 14)


def play(player, clock, seconds):
    player.start()
    values = []
    for _ in range(seconds):
        reading = player.latest()
        assert reading is None or reading.at_s == clock.monotonic()
        values.append(reading and reading.value)
        clock.advance(1)
    return values


def test_player(tmp_path):
    trace, clock = read_trace(file(tmp_path, [50, 50.01, 50.02], [0, 2, 6])), VirtualClock()
    player = TracePlayer(trace, clock)
    clock.advance(100)
    assert player.latest() is None
    assert play(player, clock, 9) == [50, 50, 50.01, 50.01, None, None, 50.02, 50.02, None]
    assert player.finished
    assert play(TracePlayer(trace, clock, start_utc_s=T0 + 7, loop=True), clock, 4) == [50.02, 50, 50, 50.01]


def test_players_from_settings(tmp_path):
    clock, source = VirtualClock(), tmp_path / "a.toml"
    file(tmp_path, [49.9])
    meter = parse_settings(TraceMeter, {"driver": "trace", "file": "data.csv", "loop": True}, source=source)
    assert play(TracePlayer.from_settings(meter, clock), clock, 3) == [49.9] * 3
    file(tmp_path, [-1, 0.5, 0], name="RegD")
    keys = {"file": "data.csv", "start": "2025-04-03T09:00:01", "timezone": "Europe/Berlin"}
    signal = parse_settings(SignalFile, keys, source=source)
    assert play(TracePlayer.from_settings(signal, clock), clock, 3) == [0.5, 0, None]


def test_a_signal_stays_within_one(tmp_path):
    with pytest.raises(InputError, match=r"line 3.*-1 to 1"):
        read_signal(file(tmp_path, [0, 50], name="signal"))
