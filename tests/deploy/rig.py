"""Programs in the background, and Debian's Prometheus on a free loopback port."""

import subprocess
from contextlib import contextmanager

import httpx

from tests.support import ROOT, free_port, program, wait_for

DEPLOY = ROOT / "deploy"
http = httpx.Client(timeout=60, trust_env=False, verify=False)  # Loading certificates is slow.


@contextmanager
def background(command, log, **options):
    with log.open("wb") as file:
        process = subprocess.Popen([*map(str, command)], stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()


def answers(url):
    try:
        return http.get(url).status_code == 200
    except httpx.TransportError:
        return False


class Prometheus:
    def __init__(self, url):
        self.url = url

    def get(self, route, **query):
        answer = http.get(f"{self.url}/api/v1/{route}", params=query).json()
        assert answer["status"] == "success", (query, answer)
        return answer["data"]

    def values(self, expression):
        return [float(series["value"][1]) for series in self.get("query", query=expression)["result"]]


@contextmanager
def prometheus(config, folder):
    address = f"127.0.0.1:{free_port()}"
    flags = [
        f"--config.file={config}",
        f"--storage.tsdb.path={folder}/tsdb",
        f"--web.listen-address={address}",
    ]
    with background([program("prometheus"), *flags], folder / "prometheus.log") as process:
        wait_for(lambda: process.poll() is not None or answers(f"http://{address}/-/ready"), 60)
        assert process.poll() is None, (folder / "prometheus.log").read_text()
        yield Prometheus(f"http://{address}")
