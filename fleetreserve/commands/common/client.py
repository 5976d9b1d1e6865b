"""Calls the HTTP API of the service that was started from a configuration file.

The service's contact file says where it is. The configuration is asked for the address only if no such
file can be read, as for another user or across a container's wall.
"""

import getpass
import http.client
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import orjson

from controller.errors import InputError
from drivers.config.base import HostPort
from fleetreserve.access.contact import CHALLENGE_HEADER, PROOF_HEADER, Contact, find_contacts, proof
from fleetreserve.commands.common.service_table import configured_address, own_token, token_is_refused
from fleetreserve.runtime.text import printable

_READ_TIMEOUT_S = 15.0
_WRITE_TIMEOUT_S = 120.0
_HEALTH_ANSWERS = (b"ok\n", b"the loop has stalled\n")
_NO_CONTACT = "No contact file names its service either. If that is running, give this command as its user."


class NotRunning(InputError):
    """Nothing listens where the service would."""


class _Link:
    """One connection, never reopened, so that a secret goes to the very process that was greeted."""

    def __init__(self, config: Path, address: HostPort) -> None:
        self._config, self.address = config, address
        # Not urllib, which would hand the token to any proxy named in the environment.
        self._connection = http.client.HTTPConnection(*address, timeout=_READ_TIMEOUT_S)
        self._connection.auto_open = False

    def close(self) -> None:
        self._connection.close()

    def greet(self, challenge: str) -> str | None:
        """Connects, and returns the proof, if any. It is an InputError if no fleetreserve answers."""
        with self._translated():
            self._connection.connect()
            self._connection.request("GET", "/healthz", headers={CHALLENGE_HEADER: challenge})
            response = self._connection.getresponse()
            is_guarded = response.getheader("Cross-Origin-Resource-Policy")
            if response.read(100) not in _HEALTH_ANSWERS or not is_guarded:
                raise http.client.HTTPException
            return response.getheader(PROOF_HEADER)

    def ask(self, method: str, target: str, body: object, token: str | None) -> tuple[int, Any]:
        headers: dict[str, str | bytes] = {"X-Operator": quote(_user()), "Content-Type": "application/json"}
        writing = method != "GET"
        with self._translated("; the change may or may not have been made" * writing):
            if token is not None:
                headers["Authorization"] = f"Bearer {token}".encode()
            if writing and self._connection.sock:
                self._connection.sock.settimeout(_WRITE_TIMEOUT_S)
            data = None if body is None else orjson.dumps(body)
            self._connection.request(method, f"/api/v1/{target}", data, headers)
            response = self._connection.getresponse()
            return response.status, orjson.loads(response.read())

    @contextmanager
    def _translated(self, doubt: str = "") -> Iterator[None]:
        config, address = self._config, self.address
        try:
            yield
        except ConnectionRefusedError:
            raise NotRunning(
                f"no service is running at {address}; start it with: fleetreserve run {config}"
            ) from None
        except OSError as error:
            raise InputError(f"no answer from the service at {address}: {error}{doubt}") from None
        except (http.client.HTTPException, orjson.JSONDecodeError):
            raise InputError(
                f"{config}: service.http: what answers at {address} is not fleetreserve"
            ) from None
        except (ValueError, orjson.JSONEncodeError):
            raise InputError("the token or an argument holds characters that cannot be sent") from None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "unnamed"


class _Search:
    """Finds the services of one configuration file. Their links stay open until `links` is closed."""

    def __init__(self, config: Path, links: ExitStack) -> None:
        self._config, self._links = config, links
        self._lost: dict[HostPort, InputError] = {}
        """Where a service has left a contact file, and why it does not answer for it now."""

    def by_contact(self) -> Iterator[tuple[Contact, _Link]]:
        for copies in find_contacts(self._config):
            found = False
            for contact in dict.fromkeys(copies):
                try:
                    link = self._proven(contact, copies)
                except InputError as error:
                    if contact.trusted:
                        self._lost[contact.address] = error
                else:
                    found = found or contact.trusted
                    yield contact, link
            if found:
                return

    def by_configuration(self) -> _Link:
        try:
            address = configured_address(self._config)
        except InputError as error:
            raise self._loss() or InputError(f"{error}\n  {_NO_CONTACT}") from None
        if address in self._lost:  # Whatever has that port now must get no token.
            raise self._lost[address]
        link = self._open(address)
        try:
            link.greet("")
        except InputError as error:
            raise self._loss() or error from None
        return link

    def _loss(self) -> InputError | None:
        return next(iter(self._lost.values()), None)

    def for_a_token(self) -> _Link:
        live = {contact.address: link for contact, link in self.by_contact() if contact.trusted}
        if len(live) > 1:
            with suppress(InputError, KeyError):
                return live[configured_address(self._config)]
            places = " and ".join(map(str, live))
            raise InputError(f"{self._config}: service.http: services at {places} run this file; name one")
        return live.popitem()[1] if live else self.by_configuration()

    def _open(self, address: HostPort) -> _Link:
        link = _Link(self._config, address)
        self._links.callback(link.close)
        return link

    def _proven(self, contact: Contact, copies: list[Contact]) -> _Link:
        link, challenge = self._open(contact.address), secrets.token_hex(16)
        if link.greet(challenge) != proof(contact.secret, challenge):
            files = " and ".join(str(copy.file) for copy in copies if copy == contact)
            raise InputError(
                f"{self._config}: its service has ended, and another now answers at {contact.address};"
                f" if that one runs this file too, run this command as its user, or delete {files}"
            )
        return link


def _accepted(status: int, answer: Any) -> Any:
    declined = status == 409 and isinstance(answer, dict) and "accepted" in answer
    if status != 200 and not declined:
        detail = answer.get("detail", answer) if isinstance(answer, dict) else answer
        raise InputError("\n".join(map(printable, str(detail).split("\n"))))
    return answer


def _with_token(config: Path, link: _Link, method: str, target: str, body: object = None) -> Any:
    try:
        token, lack = own_token(config), None
    except InputError as error:
        if method != "GET":
            raise
        token, lack = None, error  # Many reads need none.
    status, answer = link.ask(method, target, body, token)
    if status == 401:
        raise lack or token_is_refused(config, link.address)
    return _accepted(status, answer)


def _stop(config: Path, search: _Search) -> Any:
    """Stops every service that runs this file: an emergency leaves no time to ask which is meant."""
    stopped, failures, is_sure = {}, [], False
    for contact, link in search.by_contact():
        is_sure = is_sure or contact.trusted
        try:
            if contact.address not in stopped:
                stopped[contact.address] = _accepted(*link.ask("POST", "stop", None, contact.secret))
        except InputError as error:
            failures.append(error)
    if not is_sure:  # A file that anyone could have made must not draw the stop away from the real service.
        try:
            link = search.by_configuration()
            if link.address not in stopped:
                stopped[link.address] = _with_token(config, link, "POST", "stop")
        except InputError:
            if not stopped:
                raise
    if failures and (is_sure or not stopped):
        raise failures[0]
    *others, answer = stopped.values()
    if others:
        answer["warnings"] += [warning for other in others for warning in other["warnings"]]
        answer["warnings"] += [f"stopped several services of this file: {', '.join(map(str, stopped))}"]
    return answer


def call(config: Path, method: str, route: str, body: object = None, **query: object) -> Any:
    """The answer's JSON, also if a charger has declined. Another refusal, or no answer, is an InputError."""
    given = urlencode({key: value for key, value in query.items() if value is not None}, errors="replace")
    target = f"{route}{'?' * bool(given)}{given}"
    with ExitStack() as links:
        search = _Search(config, links)
        try:
            if (method, route) == ("POST", "stop"):
                return _stop(config, search)
            return _with_token(config, search.for_a_token(), method, target, body)
        except NotRunning as error:
            try:
                if method != "GET":
                    own_token(config)
            except InputError as lack:  # It would be the next obstacle.
                raise NotRunning(f"{error}\n  {lack}") from None
            raise
