"""A sound station under an operator's commands."""

import pytest

from tests.behaviours.rig import VERSIONS
from tests.behaviours.scripted import Scripted

pytestmark = pytest.mark.parametrize("version", VERSIONS)


def test_a_reset_ends_the_transaction_and_keeps_what_is_stored(version):
    with Scripted(version, serial_number="SN-1", firmware="1.2.3") as s:
        s.want("Voltage")
        s.limit(5000, purpose="TxDefaultProfile", id=2)
        s.limit(3000)
        s.reset()
        _, boot = s.sent("a", "BootNotification")
        assert all(text in str(boot.payload) for text in ("SN-1", "1.2.3"))
        (ended,) = [f for f in s.sent() if ("SoftReset" if s.legacy else "ImmediateReset") in str(f.payload)]
        assert ended.at_s < boot.at_s
        assert (round(s.true_kw()), s.poll()["Voltage L1-N"]) == (5, (230, "V"))
        assert not s.station.complaints


def test_availability_waits_for_the_transaction_and_unlocking_follows_the_version(version):
    with Scripted(version) as s:
        assert (s.make("Inoperative"), s.true_kw()) == ("Scheduled", 11)
        assert (s.stop(), s.start()) == ("Accepted", "Rejected")
        assert "Unavailable" in s.said()
        assert (s.make("Operative"), s.start(), s.true_kw()) == ("Accepted", "Accepted", 11)
        answer = s.ask("UnlockConnector", connectorId=1, **{} if s.legacy else {"evseId": 1})
        due = ("Unlocked", "Finishing") if s.legacy else ("OngoingAuthorizedTransaction", "Charging")
        assert (answer["status"], s.state) == due
        assert s.legacy or '"remoteStartId": 77' in s.said()
        assert not s.station.complaints


def test_a_foreign_profile_can_be_found_and_cleared(version):
    with Scripted(version, "foreign_max_profile") as s:
        s.limit(5000)
        for number in (0, 1):
            where = {"connectorId" if s.legacy else "evseId": number}
            assert "'limit': 0" in str(s.ask("GetCompositeSchedule", **where, duration=60))
        if not s.legacy:
            s.ask("GetChargingProfiles", requestId=4, chargingProfile={"chargingLimitSource": ["CSO"]})
            reports = [frame.payload for frame in s.sent("a", "ReportChargingProfiles")]
            found = [(r["evseId"], r["chargingProfile"][0]["id"], r["tbc"]) for r in reports]
            assert found == [(0, 8, True), (1, 1, False)]
        assert (s.clear(8), round(s.true_kw()), s.clear(8)) == ("Accepted", 5, "Unknown")


def test_an_ac_station_reports_each_phase(version):
    with Scripted(version, ac=True, max_discharge_kw=0) as s:
        s.limit(10, "A")
        sample = s.poll()
        assert [sample[f"Current.Import L{n}"] for n in (1, 2, 3)] == [(10, "A")] * 3
        assert "SoC" not in sample
