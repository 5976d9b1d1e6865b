"""Debian's Mosquitto on a free loopback port.

from tests.mosquitto import mosquitto  # The fixture: a function that starts brokers.

broker = mosquitto(passwords={"ann": "secret"}, acl="user ann\\ntopic readwrite #", tls=True)
async with Link(broker.settings("ann")) as link, broker.listen("#", "ann") as heard: ...
"""

import getpass
import json
import signal
import socket
import subprocess
from contextlib import asynccontextmanager

import pytest

from drivers.mqtt.session import Link
from drivers.mqtt.settings import MqttSettings
from tests.support import free_port, program, until, wait_for


class Heard(list):
    """The messages that a listener has got. Its `link` can publish too."""

    link: Link

    def on(self, topic):
        return [message.payload for message in self if message.topic == topic]

    def json(self, topic):
        return [json.loads(payload) for payload in self.on(topic) if payload]


class Mosquitto:
    """`with Mosquitto(folder) as broker`. Retained messages do not outlive `kill`."""

    def __init__(self, folder, *, passwords=None, acl=None, tls=False, client_certificates=False, extra=""):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.passwords = folder, free_port(), passwords or {}
        self.address = f"127.0.0.1:{self.port}"
        self.process = None
        self.tls = False
        lines = [
            f"user {getpass.getuser()}",  # As root it would become a user who cannot read this folder.
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if passwords else 'true'}",
            "set_tcp_nodelay true",
            extra,
        ]
        if passwords:
            path = folder / "passwords"
            path.write_text("".join(f"{name}:{word}\n" for name, word in passwords.items()))
            path.chmod(0o600)
            subprocess.run([program("mosquitto_passwd"), "-U", path], check=True, capture_output=True)
            lines.append(f"password_file {path}")
        if acl is not None:
            (folder / "acl").write_text(acl + "\n")
            lines.append(f"acl_file {folder / 'acl'}")
        if tls or client_certificates:
            lines += self._certify(client_certificates)
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def _certify(self, clients):
        import trustme

        authority, ca, server = trustme.CA(), self.folder / "ca.pem", self.folder / "server.pem"
        authority.cert_pem.write_to_path(ca)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
        self.tls = {"ca": str(ca)}
        if clients:
            self.tls["certificate"] = client = str(self.folder / "client.pem")
            authority.issue_cert("client.example").private_key_and_cert_chain_pem.write_to_path(client)
        required = f"require_certificate {str(clients).lower()}"
        return [f"cafile {ca}", f"certfile {server}", f"keyfile {server}", required]

    def start(self):
        """Also starts it again after `kill`, on the same port."""
        with (self.folder / "log").open("ab") as log:
            command = [program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(self._listening)
        return self

    def _listening(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        """Hangs with its sockets open."""
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def table(self, username=None, **keys):
        """An `[mqtt]` table for this broker."""
        login = {"username": username, "password": self.passwords[username]} if username else {}
        return {"broker": self.address, "tls": self.tls, **login, **keys}

    def settings(self, username=None, **keys):
        return MqttSettings.model_validate(self.table(username, **keys))

    @asynccontextmanager
    async def listen(self, topic_filter="#", username=None):
        heard = Heard()
        heard.link = Link(self.settings(username, keepalive_s=60))
        heard.link.subscribe(topic_filter, heard.append)
        async with heard.link:
            await until(lambda: heard.link.connected)
            yield heard

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


@pytest.fixture
def mosquitto(tmp_path):
    brokers = []

    def start(**options):
        brokers.append(Mosquitto(tmp_path / f"mosquitto{len(brokers)}", **options))
        return brokers[-1].start()

    yield start
    for broker in brokers:
        broker.kill()
