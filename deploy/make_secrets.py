"""Makes the secrets of compose.yaml in the folder `secrets` beside it. Those that exist are kept.

Needs nothing but Python, so that it runs before anything is installed.
"""

import base64
import hashlib
import secrets
from pathlib import Path

_NAMES = ("token", "charger_password", "mqtt_password", "grafana_password")
_MQTT_USER = "controller"  # As in mosquitto/acl.
_ITERATIONS = 101  # Mosquitto's own default; the password is random, so it needs no stretching.


def _mosquitto_line(user: str, password: str) -> str:
    """As `mosquitto_passwd` writes it."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"{user}:$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _write(path: Path, text: str) -> None:
    path.write_text(text + "\n", newline="\n")
    # Compose mounts each file with its mode, and every container has another user. The folder guards them.
    path.chmod(0o644)
    print(f"wrote {path}")


def make_secrets(folder: Path) -> None:
    folder.mkdir(mode=0o700, exist_ok=True)
    folder.chmod(0o700)
    for name in _NAMES:
        if not (folder / name).exists():
            _write(folder / name, secrets.token_hex(16))
    # The service's line follows its password; logins that have been added stay.
    logins = folder / "mosquitto_passwords"
    lines = logins.read_text().splitlines() if logins.exists() else []
    own = _mosquitto_line(_MQTT_USER, (folder / "mqtt_password").read_text().strip())
    _write(logins, "\n".join([own, *(line for line in lines if not line.startswith(f"{_MQTT_USER}:"))]))


if __name__ == "__main__":
    make_secrets(Path(__file__).with_name("secrets"))
