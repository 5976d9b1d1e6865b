"""The service as a proxy, between stations and backends of other projects."""

import signal

import pytest
from pytest import approx

from tests.interop import messages as m
from tests.interop.twins import PATIENCE_S, Twins, answers, is_plain_sample
from tests.support import until

pytestmark = pytest.mark.timeout(240)


def statuses(replies):
    return {(reply.get("idTagInfo") or reply.get("idTokenInfo") or reply)["status"] for reply in replies}


async def begin(twins):
    """Returns the answers to the starts."""
    await twins.said(m.boot)
    await twins.said(m.plug_in)
    for tag, status in (("BLOCKED", "Blocked"), ("ANNA", "Accepted")):
        proxied, direct = await twins.said(m.authorize, tag)
        assert statuses(proxied) == statuses(direct) == {status}
    return await twins.said(m.start, "ANNA", 1000)


@pytest.mark.parametrize(
    ("stack", "versions", "on_gateway"),
    [("ocpp-rpc", m.VERSIONS, False), ("ocpp-csms", (m.OLD,), True)],
    ids=["ocpp-rpc", "ocpp-csms-behind-a-gateway"],
)
async def test_the_ledger_equals_that_of_a_run_without_us(tmp_path, stack, versions, on_gateway):
    async with Twins(tmp_path, stack, versions, on_gateway=on_gateway).running() as twins:
        first = await begin(twins)
        await twins.said(m.reading, 1100, "Sample.Clock")
        proxied, direct = await twins.said(m.transfer, "0,31 €/kWh")
        assert proxied == direct == [{"status": "Accepted", "data": "0,31 €/kWh"}] * len(versions)
        await twins.deliver(1)
        await twins.said(m.reading, 1200, "Sample.Periodic", signed=True)

        # Without the backend the sessions stay controlled, and only the twins have to keep their messages.
        connections = [state["connections"] for state in await twins.states()]
        twins.link.reset()
        await answers(twins.say(m.reading, 1300, "Sample.Clock")[0])
        await twins.deliver(-1)
        await answers(twins.say(m.reading, 1400, "Sample.Periodic", signed=True)[0])
        assert [state["connections"] for state in await twins.states()] == connections

        # What has been answered is now known to the service alone.
        await twins.host.end(signal.SIGKILL)
        await twins.host.start()
        await twins.deliver(0.5)
        await answers(twins.say(m.stop, 1500)[0])

        # The next driver has to wait for the backend, and the station is told so by the loss of its link.
        twins.say(m.plug_in)
        waiting, _ = twins.say(m.authorize, "BORIS")
        await twins.until_offline()
        assert not any(answer.done() for answer in waiting)
        twins.link.heal()
        second = await twins.said(m.start, "BORIS", 1500)
        await twins.deliver(-0.5)
        await twins.said(m.stop, 1600)

        for place, version in enumerate(versions):
            ids = [
                [starts[side][place].get("transactionId") for starts in (first, second)] for side in (0, 1)
            ]
            expected = twins.bills(f"direct-{version}", ids[1])
            assert len(expected) >= 12
            assert twins.bills(f"proxied-{version}", ids[0]) == expected
            # A backend takes a gap in these for a lost message, and waits for it before it bills.
            for numbers in twins.sequence_numbers(f"proxied-{version}"):
                assert numbers == list(range(len(numbers)))


async def test_the_backend_caps_the_power_but_cannot_take_the_stations_away(tmp_path):
    async with Twins(tmp_path, "ocpp-rpc", m.VERSIONS).running() as twins:
        await begin(twins)
        await twins.deliver(1)
        seen = [
            entry["params"]["version"]
            for v in m.VERSIONS
            for entry in twins.backend.ledger(f"proxied-{v}")[:1]
        ]
        assert seen == list(m.VERSIONS)
        assert await twins.command(m.transfer, "ping") == [{"status": "Accepted", "data": "ping"}] * 3

        await twins.command(
            m.configure, "MeterValueSampleInterval", "SampledDataCtrlr", "TxUpdatedInterval", "3"
        )
        await twins.command(
            m.configure, "AuthorizationKey", "SecurityCtrlr", "BasicAuthPassword", "0123456789abcdef"
        )
        for state in await twins.states():
            settings = state["settings"]
            assert settings.get("MeterValueSampleInterval", settings.get("TxUpdatedInterval")) == "1"
            assert not settings.keys() & {"AuthorizationKey", "BasicAuthPassword"}
        entered = len(twins.backend.ledger())

        assert statuses(await twins.command(m.limit, 2500)) == {"Accepted"}
        await until(lambda: twins.powers_kw() == approx([2.5] * 3, abs=0.1), PATIENCE_S)
        await twins.deliver(-1)
        await twins.command(m.clear_all)
        for state in await twins.states():
            assert {"TxProfile", "TxDefaultProfile"} <= set(state["purposes"])
        await twins.deliver(1)

        def sampled_at(version):
            later = twins.backend.ledger()[entered:]
            return [e["time"] for e in later if e["id"] == f"proxied-{version}" and is_plain_sample(e)]

        await until(lambda: all(len(sampled_at(version)) >= 3 for version in m.VERSIONS), PATIENCE_S)
        for version in m.VERSIONS:
            times = sampled_at(version)
            assert (times[-1] - times[0]) / (len(times) - 1) > 2
