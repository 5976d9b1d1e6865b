"""`fleetreserve hash-password`."""

import getpass
import sys
from typing import Annotated

import typer

from controller.errors import InputError
from drivers.config.passwords import PasswordHash, generate_password
from fleetreserve.commands.common.output import JsonFlag, print_json

_MAX_BYTES = 256
_ADVISED_LENGTH = 16


def read_password() -> bytes:
    if sys.stdin.isatty():
        password = getpass.getpass("Password: ").encode()
        if getpass.getpass("Again: ").encode() != password:
            raise InputError("the two passwords differ")
    else:
        password = sys.stdin.buffer.read(_MAX_BYTES + 8).removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    if not password:
        raise InputError("standard input: the password is empty; type or pipe one in, or use --generate")
    if len(password) > _MAX_BYTES or any(byte < 32 for byte in password):
        raise InputError(f"standard input: a password is one line of UTF-8, at most {_MAX_BYTES} bytes long")
    if len(password) < _ADVISED_LENGTH:
        print(f"warning: OCPP asks for at least {_ADVISED_LENGTH} characters", file=sys.stderr)
    return password


def register(app: typer.Typer) -> None:
    @app.command("hash-password")
    def hash_password(
        generate: Annotated[
            bool, typer.Option("--generate", help="Make a random password, whose hash is quick to check.")
        ] = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Hash a charger's password, typed or piped in, for its password_hash key."""
        result = {"password": generate_password()} if generate else {}
        password = result["password"].encode() if generate else read_password()
        result["password_hash"] = str(PasswordHash.of(password, slow=not generate))
        if as_json:
            print_json(result)
            return
        if generate:
            print(f"Enter this password in the charger: {result['password']}", file=sys.stderr)
        print(f'password_hash = "{result["password_hash"]}"')
