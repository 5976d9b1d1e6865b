"""Who may connect: OCPP security profiles 1 (password), 2 (with TLS) and 3 (client certificate)."""

import asyncio
import ssl
from concurrent.futures import Executor
from typing import Any

from controller.errors import InputError
from drivers.config.passwords import PasswordHash
from drivers.ocpp.settings import OcppCharger, OcppTls

# 1.6 sets a key of 16 to 20 bytes in hexadecimal, and stations differ on which of the two forms they send.
_BINARY_KEY_BYTES = range(16, 21)


def tls_context(tls: OcppTls) -> ssl.SSLContext:
    for name, path in (("certificate", tls.certificate), ("key", tls.key), ("client_ca", tls.client_ca)):
        try:
            if path:
                path.open("rb").close()
        except OSError as error:
            raise InputError(f"ocpp.tls.{name}: {path}: cannot be read: {error.strerror}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        # Without a password, even an empty one, OpenSSL would ask for it on the terminal.
        password = tls.key_password.get_secret_value() if tls.key_password else ""
        context.load_cert_chain(tls.certificate, tls.key, password)
    except (OSError, ValueError):
        raise InputError(
            f"ocpp.tls: {tls.certificate} and {tls.key} are not a PEM certificate and its key,"
            " or key_password is missing or wrong"
        ) from None
    if tls.client_ca:
        try:
            context.load_verify_locations(tls.client_ca)
        except OSError:
            raise InputError(f"ocpp.tls.client_ca: {tls.client_ca}: holds no PEM certificate") from None
        # Optional, so that chargers with passwords share the port. One that is shown must be valid.
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


def secrets_of(charger: OcppCharger) -> tuple[object, ...]:
    return charger.password, charger.password_hash, charger.certificate_name


class Credentials:
    """One charger's. A slow hash runs in a thread and only until it has matched once."""

    def __init__(self, charger: OcppCharger) -> None:
        self._user = charger.id.encode()
        self._certificate_name = charger.certificate_name
        self._hash: PasswordHash | None = None
        if charger.password:
            self._hash = PasswordHash.of(charger.password.get_secret_value().encode(), slow=False)
        elif charger.password_hash:
            self._hash = PasswordHash.parse(charger.password_hash.get_secret_value())
        self._turn = asyncio.Lock()

    async def objection(self, login: bytes | None, certificate: Any, hasher: Executor) -> str | None:
        """Why the login fails, or None. `certificate` is the peer's, already verified by TLS."""
        if self._certificate_name is not None:
            subject = [pair for part in (certificate or {}).get("subject", ()) for pair in part]
            if ("commonName", self._certificate_name) not in subject:
                return "a certificate of another name" if certificate else "no client certificate"
        if self._hash is None:
            return None
        if login is None:
            return "no password"
        user, _, password = login.partition(b":")
        if user != self._user:
            return "the user name is not its id"
        forms = [password]
        if len(password) in _BINARY_KEY_BYTES and not (
            password.isascii() and password.decode().isprintable()
        ):
            forms += [password.hex().encode(), password.hex().upper().encode()]
        # One at a time, so that guesses at one charger's password do not fill the thread's queue.
        async with self._turn:
            for form in forms:
                if not self._hash.cost:
                    if self._hash.matches(form):
                        return None
                elif await asyncio.get_running_loop().run_in_executor(hasher, self._hash.matches, form):
                    self._hash = PasswordHash.of(form, slow=False)
                    return None
        return "wrong password"
