import asyncio

from typer.testing import CliRunner

from fleetreserve.cli import build_app


async def command(*args):
    """On a thread, since the service that it calls runs on this event loop."""
    words = [str(arg) for arg in args]
    done = await asyncio.to_thread(CliRunner().invoke, build_app(words[0]), words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def bearer(secret):
    return {"Authorization": f"Bearer {secret}" if secret else ""}


async def new_token(rig, name, role):
    response = await rig.client.post("tokens", json={"name": name, "role": role})
    assert response.status_code == 200, response.text
    return response.json()["token"]
