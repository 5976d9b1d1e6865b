import asyncio
import json
import ssl
import threading

import pytest
import trustme
from typer.testing import CliRunner
from websockets.exceptions import InvalidHandshake, InvalidStatus

from controller.errors import InputError
from drivers.config.base import parse_settings
from drivers.config.passwords import PasswordHash
from drivers.ocpp.central_system import CentralSystem, check
from drivers.ocpp.models import load_profiles
from drivers.ocpp.settings import OcppCharger, OcppSettings
from fleetreserve.cli import build_app
from tests.drivers.ocpp.rig import PASSWORD, V16, V21, V201, VERSIONS, charger
from tests.support import until


async def refused(attempt, status=401):
    with pytest.raises(InvalidStatus) as caught:
        await attempt
    assert caught.value.response.status_code == status


async def test_a_failed_login_never_displaces_the_live_connection(rig, caplog):
    cp = await rig.charging(V21)
    for login in ({"password": "wrong-but-secret"}, {"password": None}, {"user": "cp2"}, {"id": "nobody"}):
        await refused(rig.connect(**login))
    await refused(rig.connect("ocpp1.5"), 400)
    await cp.command(-1)
    assert (rig.counters["refused_logins"], rig.counters["setpoints_acknowledged"]) == (5, 1)
    assert "wrong password" in caplog.text
    assert "secret" not in caplog.text


async def test_awkward_ids_and_passwords(rig):
    key = bytes(range(40, 60)).replace(b"0", b"\xff")
    await rig.serve(charger("Süd 1", password="pä:ss wörd"), charger(password=key.hex().upper()))
    await rig.connect(id="Süd 1", password="pä:ss wörd", path="/a/b/S%C3%BCd%201")
    await rig.connect(V16, password=key)
    await rig.connect(V16, password=key.hex().upper())
    assert rig.counters["connections"] == 3


async def test_a_slow_hash_runs_off_the_loop_and_only_until_it_has_matched(rig, monkeypatch):
    slow, matches = [], PasswordHash.matches

    def watched(self, password):
        if self.cost:
            slow.append(threading.current_thread())
        return matches(self, password)

    monkeypatch.setattr(PasswordHash, "matches", watched)
    await rig.serve(charger(password=None, password_hash=str(PasswordHash.of(PASSWORD.encode(), slow=True))))
    for _ in range(3):
        await refused(rig.connect(password="wrong"))
        await rig.connect()
    assert len(slow) == 2
    assert threading.current_thread() not in slow


def hash_password(*args, typed=""):
    return CliRunner().invoke(build_app("hash-password"), ["hash-password", *args], input=typed)


def test_hash_password_command():
    line = hash_password(typed=f"\ufeff{PASSWORD}\r\n").stdout
    assert line.startswith('password_hash = "scrypt$14$')
    assert PasswordHash.parse(line).matches(PASSWORD.encode())
    made = json.loads(hash_password("--generate", "--json").stdout)
    quick = PasswordHash.parse(made["password_hash"])
    assert (quick.cost, quick.matches(made["password"].encode()), quick.matches(b"other")) == (0, True, False)
    for typed in ("", "two\nlines", "x" * 999):
        assert isinstance(hash_password(typed=typed).exception, InputError)


@pytest.mark.parametrize("text", ["my-plain-secret", "scrypt$40$" + "0" * 32 + "$" + "0" * 64])
def test_a_bad_hash_is_refused_without_being_shown(text):
    keys = {"id": "a", "driver": "ocpp", "max_charge_kw": 11, "password_hash": text}
    with pytest.raises(InputError, match="password_hash: is not a hash") as caught:
        parse_settings(OcppCharger, keys, source="site.toml")
    assert text not in str(caught.value)


@pytest.fixture
def pki(tmp_path):
    authority = trustme.CA()
    server = authority.issue_cert("127.0.0.1")
    tls = {name: tmp_path / f"{name}.pem" for name in ("certificate", "key", "client_ca")}
    for blob, path in zip(
        (server.cert_chain_pems[0], server.private_key_pem, authority.cert_pem), tls.values(), strict=True
    ):
        blob.write_to_path(path)

    def client(name=None, issuer=authority):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(context)
        if name:
            issuer.issue_cert("charger.example", common_name=name).configure_cert(context)
        return context

    return tls, client


async def test_profiles_2_and_3_on_one_port(rig, pki):
    tls, client = pki
    await rig.serve(charger(), charger("cp2", password=None, certificate_name="SN-2"), tls=tls)
    with_password = await rig.charging(V201, ssl=client())
    with_certificate = await rig.charging(V21, "cp2", password=None, ssl=client("SN-2"))
    await refused(rig.connect(password=None, ssl=client("cp1")))
    await refused(rig.connect(id="cp2", ssl=client()))
    await refused(rig.connect(id="cp2", ssl=client("SN-3")))
    for context in (client("SN-2", trustme.CA()), None):
        with pytest.raises((OSError, InvalidHandshake)):
            await rig.connect(id="cp2", ssl=context)
    await with_password.command(1)
    await with_certificate.command(1)
    assert (rig.counters["connections"], rig.counters["setpoints_acknowledged"]) == (2, 2)


def test_check_names_what_is_wrong(pki, tmp_path):
    tls, _ = pki
    for settings, keys, message in [
        ({"listen": "192.0.2.1:9000"}, {"password": None}, "allow_unauthenticated"),
        ({}, {"certificate_name": "a"}, "needs ocpp.tls.client_ca"),
        ({"tls": tls | {"key": tmp_path / "none"}}, {}, "ocpp.tls.key: .*cannot be read"),
        ({"tls": tls | {"key": tls["client_ca"]}}, {}, "not a PEM certificate and its key"),
        ({"tls": tls | {"client_ca": tls["key"]}}, {}, "holds no PEM certificate"),
    ]:
        with pytest.raises(InputError, match=message):
            check(OcppSettings(**settings), [charger(**keys)])
    assert check(OcppSettings(listen="192.0.2.1:9000", allow_unauthenticated=True), [charger(password=None)])


async def test_a_port_in_use(rig):
    await rig.serve()
    with pytest.raises(InputError, match=f"{rig.address}: the port is already in use"):
        await CentralSystem(OcppSettings(listen=rig.address), rig.fleet, rig.store).start()


async def test_a_users_profile_joins_the_shipped_ones(rig, tmp_path):
    (tmp_path / "ocpp").mkdir()
    mine = tmp_path / "ocpp" / "mine.toml"
    mine.write_text('vendor = "A"\nmodel = "B"\nnegative_limits = true\nexpires = false\n')
    assert all(profile.sources for profile in load_profiles().values())
    await rig.serve(charger(profile="mine"), profile_dir=tmp_path)
    await rig.charging(V16)
    assert (rig.device.max_discharge_kw > 0, rig.device.watchdog_s, rig.value("max_discharge_kw")) == (
        True,
        None,
        0,
    )
    mine.write_text('vendor = "A"\nmodel = "B"\nstack_levl = 0\n')
    with pytest.raises(InputError, match=r"mine\.toml: stack_levl: unknown key; did you mean stack_level"):
        load_profiles(tmp_path)


@pytest.mark.parametrize("version", VERSIONS)
async def test_the_id_tag_allow_list(rig, version):
    await rig.serve(id_tags=["04aB"])
    cp = await rig.connect(version)
    assert await cp.start(tag="STRANGER") == "Invalid"
    await (cp.status("Charging") if version == V16 else cp.event("Updated"))
    await cp.settle()
    stop = "RemoteStopTransaction" if version == V16 else "RequestStopTransaction"
    assert (cp.got(stop), rig.value("plugged")) == ([{"transactionId": cp.transaction}], False)
    assert await cp.start(tag="04Ab") == "Accepted"
    if version != V16:
        await cp.event("Updated", idToken={"idToken": "STRANGER", "type": "ISO14443"})
    assert rig.value("plugged")


async def test_a_flood_slows_only_its_sender_and_loses_nothing(rig):
    await rig.serve(charger(), charger("cp2"), max_messages_per_s=5)
    flooder, other = await rig.connect(V16), await rig.charging(V21, "cp2")
    for n in range(90):
        await flooder.socket.send(json.dumps([2, str(n), "Heartbeat", {}]))
    await until(lambda: rig.central.stations["cp1"].link.throttled)
    await other.command(-5)
    assert rig.counters["setpoints_acknowledged"] == 1
    assert len(flooder.replies) <= 50
    await until(lambda: rig.pass_time(2) or len(flooder.replies) == 90)
    assert rig.counters["throttled"]


async def test_meter_values_that_waited_behind_a_flood_are_not_taken_as_fresh(rig):
    await rig.serve(max_messages_per_s=5)
    cp = await rig.charging(V16)
    for n in range(60):
        await cp.socket.send(json.dumps([2, str(n), "Heartbeat", {}]))
    await until(lambda: rig.central.stations["cp1"].link.throttled)
    stale = asyncio.create_task(cp.meter(7000))
    await until(lambda: rig.pass_time(0.5) or stale.done())
    assert rig.value("power_kw") != 7
    rig.pass_time(5)
    await until(lambda: not rig.central.stations["cp1"].link.throttled)
    await cp.meter(3000)
    assert rig.value("power_kw") == 3


async def test_a_lasting_backlog_ends_the_connection(rig):
    await rig.serve(max_messages_per_s=5)
    cp = await rig.connect(V16)
    for n in range(1000):
        await cp.socket.send(json.dumps([2, str(n), "Heartbeat", {}]))
    await until(lambda: rig.pass_time(0.5) or rig.central.stations["cp1"].link is None)
    assert len(cp.replies) < 1000


async def test_a_charger_that_stops_reading_is_dropped(rig):
    await rig.serve(charger(password=None), max_messages_per_s=100_000)
    _, writer = await asyncio.open_connection(*rig.address)
    writer.write(b"GET /cp1 HTTP/1.1\r\nSec-WebSocket-Key: a\r\n\r\n")
    writer.transport.pause_reading()
    link = await until(lambda: rig.central.stations["cp1"].link)
    while not link.closed:
        link.write(1, b"x" * 60_000)
    await until(lambda: rig.central.stations["cp1"].link is None)
    writer.close()


async def test_idle_connections_give_way_at_the_handshake_limit(rig, monkeypatch):
    monkeypatch.setattr("drivers.ocpp.transport.listener.CROWDED_TIMEOUT_S", 0.05)
    await rig.serve(max_pending_handshakes=2)
    idle = [await asyncio.open_connection(*rig.address) for _ in range(2)]
    await rig.connect()
    assert await idle[0][0].read() == b""
    assert rig.counters["dropped_handshakes"] == 1
    for _, writer in idle:
        writer.close()


@pytest.mark.parametrize(
    ("request_", "answer"), [(b"GET / HTTP/1.1\r\n\r\n", b"HTTP/1.1 400"), (b"x" * 9000, b"")]
)
async def test_what_is_not_a_charger_is_turned_away(rig, request_, answer):
    await rig.serve()
    reader, writer = await asyncio.open_connection(*rig.address)
    writer.write(request_)
    assert (await reader.read())[:12] == answer
    writer.close()


async def test_the_frame_log_has_both_directions_and_no_secrets(rig, tmp_path):
    path = tmp_path / "logs" / "frames.jsonl"
    await rig.serve(frame_log=path)
    keys = [{"key": "AuthorizationKey", "value": "SECRET"}, {"key": "Url", "value": "wss://a:SECRET@host/"}]
    cp = await rig.connect(V16, GetConfiguration={"configurationKey": keys})
    await cp.start(tag="SECRET")
    await cp.call("DataTransfer", vendorId="v", data="SECRET")
    report = {"variable": {"name": "BasicAuthPassword"}, "variableAttribute": [{"value": "SECRET"}]}
    await cp.call("Heartbeat", reportData=[report], idToken={"idToken": "SECRET"})
    await cp.socket.send('[2,"x","Authorize",{"idTag":"SECRET"')
    await cp.command(5)
    await rig.central.stop()
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert "SECRET" not in path.read_text()
    assert (lines[0]["charger"], lines[0]["direction"], lines[0]["frame"][3]["idTag"]) == (
        "cp1",
        "in",
        "[removed]",
    )
    assert (lines[1]["direction"], lines[1]["frame"][2]["idTagInfo"]) == ("out", {"status": "Accepted"})
    assert any("malformed_bytes" in line for line in lines)
    assert path.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "after", [charger(password="another-long-secret"), charger("cp2")], ids=["new password", "removed"]
)
async def test_a_login_is_refused_if_the_configuration_changes_while_it_is_checked(rig, after):
    await rig.serve()
    credentials = rig.central.stations["cp1"].credentials
    check = credentials.objection

    async def overtaken(*login):
        objection = await check(*login)
        rig.configure(after)
        return objection

    credentials.objection = overtaken
    with pytest.raises(InvalidStatus, match="401"):
        await rig.connect()
