"""`control stop` whatever has become of the configuration, and who else must not get it."""

import asyncio
import json
import os
import shutil
from contextlib import asynccontextmanager

import pytest

from controller.errors import InputError
from fleetreserve.access import contact
from tests.deploy.rig import answers, background
from tests.fleetreserve.access.rig import command
from tests.fleetreserve.operator.rig import TOKEN, running, write_config
from tests.support import COMMAND, free_port, until


@pytest.fixture(autouse=True)
def machine(tmp_path_factory, monkeypatch):
    """Stands in for /tmp and /run."""
    root = tmp_path_factory.mktemp("machine")
    for name in ("tmp", "run"):
        (root / name).mkdir()
    monkeypatch.setattr(contact, "_TEMPORARY", root / "tmp")
    monkeypatch.setattr(contact, "_SYSTEM", (root / "run",))
    return root


def fleet(folder, **settings):
    folder.mkdir(exist_ok=True)
    return write_config(folder, chargers=1, **settings)


def copies(path):
    return [found.file for found in next(contact.find_contacts(path))]


@asynccontextmanager
async def listener(port, answer):
    """Yields all that it is sent."""
    heard = bytearray()

    async def serve(reader, writer):
        while data := await reader.read(9999):
            heard.extend(data)
            writer.write(answer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", port):
        yield heard


async def test_it_stops_the_chargers_whatever_state_the_file_is_in(tmp_path):
    path = fleet(tmp_path)
    good = path.read_text()
    states = [
        good.replace("[service]", "[service"),
        good.replace("[service]", "[servise]"),
        good.replace("token =", "tokken ="),
        good.replace(TOKEN, "a-new-token"),
        good.replace(f'"{TOKEN}"', '{ env = "NOT_SET_HERE" }'),
        good.replace(f'"{TOKEN}"', '{ file = "gone" }'),
        good.replace("127.0.0.1:0", f"127.0.0.1:{free_port()}"),
        good.replace("[service]", '[service]\ndata_dir = "elsewhere"'),
        "\0\udcff",
        "",
        None,
    ]
    async with running(path) as rig:
        rig.dial.value = 50.2
        for text in states:
            await rig.operations.resume(who="")
            assert abs((await rig.run(3)).power_kw) > 1
            path.unlink() if text is None else path.write_text(text, errors="surrogateescape")
            await command("control", "stop", path)
            assert (await rig.run(2)).power_kw == 0, text
            assert json.loads((await command("status", path, "--json")).stdout)["mode"] == "stopped"
        assert (await rig.events("audit"))[-1].detail["who"].endswith("(contact file, http 127.0.0.1)")


async def test_it_needs_no_token_and_leaves_nothing_behind(tmp_path):
    async with running(path := fleet(tmp_path, service="")) as rig:
        files = copies(path)
        assert [file.stat().st_mode & 0o777 for file in files] == [0o600, 0o600]
        await command("control", "stop", path)
        assert rig.operations.mode == "stopped"
        with pytest.raises(InputError, match="control needs one"):
            await command("control", "resume", path)
    assert not any(file.exists() for file in files)


async def test_other_commands_need_only_the_line_of_the_token(tmp_path, rig):
    path = tmp_path / "fleet.toml"
    path.write_text(path.read_text().replace("timezone =", "timezone").replace("[bid]", "[bid"))
    await command("control", "pause", path)
    assert rig.operations.mode == "paused"
    path.write_text(path.read_text().replace(f'{TOKEN}"', TOKEN))
    with pytest.raises(InputError, match="not valid TOML"):
        await command("control", "resume", path)


async def test_any_spelling_of_the_path_will_do(tmp_path, monkeypatch):
    path = fleet(tmp_path / "real")
    (tmp_path / "current").symlink_to("real")
    monkeypatch.chdir(tmp_path)
    async with running(tmp_path / "current/fleet.toml") as rig:
        for spelling in (path, "real/../real/fleet.toml", "current/fleet.toml", "link is gone"):
            if spelling == "link is gone":
                (tmp_path / "current").unlink()
                spelling = "current/fleet.toml"
            await rig.operations.resume(who="")
            await command("control", "stop", spelling)
            assert rig.operations.mode == "stopped"


async def test_it_stops_its_own_service_alone(tmp_path):
    one, other = fleet(tmp_path / "a"), fleet(tmp_path / "b", http=f"127.0.0.1:{free_port()}")
    async with running(one) as first, running(other) as second:
        shutil.copytree(one.parent, tmp_path / "copy", ignore=shutil.ignore_patterns("data"))
        with pytest.raises(InputError):
            await command("control", "stop", tmp_path / "copy/fleet.toml")
        assert first.operations.mode == "running"
        one.write_text(other.read_text())
        await command("control", "stop", one)
        assert (first.operations.mode, second.operations.mode) == ("stopped", "running")


async def test_two_services_of_one_file_are_both_stopped(tmp_path):
    async with running(path := fleet(tmp_path)) as first:
        settings = {"service": f'token = "{TOKEN}"\ndata_dir = "new"', "http": f"127.0.0.1:{free_port()}"}
        async with running(fleet(tmp_path, **settings)) as second:
            assert "several services" in (await command("control", "stop", path)).stderr
            await command("control", "resume", path)
            assert (first.operations.mode, second.operations.mode) == ("stopped", "running")


async def test_under_systemd_the_runtime_folder_is_enough(tmp_path, machine, monkeypatch):
    (machine / "run/fleetreserve").mkdir()
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(machine / "run/fleetreserve"))
    async with running(path := fleet(tmp_path)) as rig:
        monkeypatch.delenv("RUNTIME_DIRECTORY")
        for file in copies(path):  # There /etc is read-only, and /tmp is the service's own.
            if file.parent.parent != machine / "run":
                file.unlink()
        path.unlink()
        await command("control", "stop", path)
        assert rig.operations.mode == "stopped"


async def test_files_that_are_cleaned_away_come_back(tmp_path, machine, monkeypatch):
    monkeypatch.setattr(contact, "_RENEW_EVERY_S", 0.05)
    async with running(path := fleet(tmp_path)):
        copies(path)[0].unlink()
        shutil.rmtree(next((machine / "tmp").iterdir()))
        await until(lambda: len(copies(path)) == 2)


async def test_who_cannot_read_the_contact_file_uses_the_configuration(tmp_path):
    async with running(path := fleet(tmp_path, http=f"127.0.0.1:{free_port()}")) as rig:
        beside, temporary = copies(path)
        beside.write_text("[" * 5000)
        temporary.unlink()
        os.mkfifo(temporary)
        path.write_text(path.read_text() + "[broken")
        await command("control", "stop", path)
        assert rig.operations.mode == "stopped"


async def test_a_file_that_anyone_could_have_made_gets_no_token_and_hides_no_service(tmp_path, monkeypatch):
    path, decoy = fleet(tmp_path / "a", http=f"127.0.0.1:{free_port()}"), fleet(tmp_path / "b")
    async with running(path) as real, running(decoy) as other:
        beside, temporary = copies(path)
        beside.unlink()
        temporary.write_bytes(copies(decoy)[0].read_bytes())
        if os.geteuid() == 0:
            os.chown(temporary, 54321, 54321)
        else:
            monkeypatch.setattr(contact, "_user", lambda: 54321)
        await command("control", "pause", path)
        assert (real.operations.mode, other.operations.mode) == ("paused", "running")
        await command("control", "stop", path)
        assert real.operations.mode == "stopped"


async def test_after_a_kill_no_secret_goes_to_whatever_has_the_port(tmp_path, monkeypatch):
    port = free_port()
    path = fleet(tmp_path, http=f"127.0.0.1:{port}")
    with background([*COMMAND, "run", path], tmp_path / "log") as service:
        await until(lambda: copies(path) and answers(f"http://127.0.0.1:{port}/healthz"), 90)
        service.kill()
        service.wait()
    (stale,) = next(contact.find_contacts(path))
    with pytest.raises(InputError, match="no service is running"):
        await command("control", "stop", path)
    lookalike = (
        b"HTTP/1.1 200 OK\r\nCross-Origin-Resource-Policy: same-origin\r\nContent-Length: 3\r\n\r\nok\n"
    )
    async with listener(port, lookalike) as heard:
        for action in ("stop", "pause"):
            with pytest.raises(InputError, match="its service has ended"):
                await command("control", action, path)
    assert b"/healthz" in heard and TOKEN.encode() not in heard and stale.secret.encode() not in heard
    monkeypatch.undo()  # The real /tmp, where the killed service has left a copy too.
    async with running(path) as rig:
        await command("control", "stop", path)
        assert rig.operations.mode == "stopped"
    assert copies(path) == []


async def test_the_token_is_not_sent_to_another_kind_of_server(tmp_path):
    path = fleet(tmp_path, http=f"127.0.0.1:{(port := free_port())}")
    async with listener(port, b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok\n") as heard:
        with pytest.raises(InputError, match="is not fleetreserve"):
            await command("control", "stop", path)
    assert heard and TOKEN.encode() not in heard
