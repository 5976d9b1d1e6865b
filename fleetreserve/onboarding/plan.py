"""Works out and checks what some edits would do, and changes nothing. It is too slow for the event loop."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from controller.errors import InputError
from drivers.config.onboarded import Table, at_renamed_sites, encode_onboarded, read_onboarded
from drivers.config.passwords import PasswordHash
from drivers.files.chargers import MAX_CHARGERS
from drivers.modbus import driver as modbus
from drivers.modbus.settings import ModbusMeter, ModbusSiteMeter
from drivers.ocpp import central_system as ocpp
from fleetreserve.config import ChargerEntry, Config, ModbusEntry, OcppEntry
from fleetreserve.onboarding import backends
from fleetreserve.onboarding.edits import Edit, Named, Spreadsheet, refuse
from fleetreserve.onboarding.keys import flattened, nested
from fleetreserve.runtime.text import listed

_ENTRY: TypeAdapter[ChargerEntry] = TypeAdapter(ChargerEntry)
_ADVISED_PASSWORD_BYTES = 16


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What a charger has to fit into."""

    config: Config
    """With the file's own chargers alone."""
    folder: Path
    """What paths are relative to."""
    in_file: frozenset[str]
    fed: frozenset[str]
    """The chargers that `[[vehicle_data]]` names."""

    @classmethod
    def of(cls, config: Config, path: Path | None) -> Self:
        onboarded = config.onboarded
        own = [charger for charger in config.charger if charger.id not in onboarded]
        return cls(
            config=config.with_chargers(own, frozenset()),
            folder=path.absolute().parent if path else Path(),
            in_file=frozenset(charger.id for charger in own),
            fed=frozenset(entry.charger for entry in config.vehicle_data),
        )

    @property
    def common_backend(self) -> str | None:
        upstream = self.config.ocpp.upstream
        return None if upstream is None else upstream.url

    def onboarded(self) -> dict[str, Table]:
        sites = [dict(site) for site in self.config.site]
        return at_renamed_sites(read_onboarded(self.config.service.data_dir), sites)


@dataclass(kw_only=True)
class Outcome:
    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    unchanged: int = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def changes(self) -> dict[str, list[str]]:
        every = {"added": self.added, "changed": self.changed, "removed": self.removed}
        return {what: ids for what, ids in every.items() if ids}

    def message(self, *, dry_run: bool = False) -> str:
        parts = [f"{what}: {len(ids):,} ({listed(ids)})" for what, ids in self.changes.items()]
        parts += [f"unchanged: {self.unchanged:,}"] if self.unchanged else []
        return f"{'dry run, so nothing has changed; ' * dry_run}chargers {'; '.join(parts)}"

    def answer(self, *, dry_run: bool = False) -> dict[str, Any]:
        """As the API and `--json` give it."""
        return {"message": self.message(dry_run=dry_run), "saved": True, "dry_run": dry_run, **asdict(self)}


@dataclass(frozen=True, kw_only=True)
class Plan:
    outcome: Outcome
    entries: list[ChargerEntry]
    """Those added or changed."""
    before: bytes = field(repr=False)
    after: bytes = field(repr=False)
    """The file of onboarded chargers."""


def plan(surroundings: Surroundings, request: Named | Spreadsheet) -> Plan:
    edits, notes = request.edits()
    before = surroundings.onboarded()
    refuse([problem for edit in edits for problem in _of_standing(edit, before, surroundings)])
    edits, warnings = _without_former_logins(edits, before, surroundings)
    kept = [edit for edit in edits if edit.action != "remove"]
    # First with the passwords in clear, so that a slip is reported before the slow hashing.
    if drafts := _checked_alone(kept, before, surroundings):
        _check_together([*_untouched(before, edits, surroundings), *drafts], kept, surroundings.config)
    after, outcome, hasher = dict(before), Outcome(warnings=notes + warnings), _Hasher(len(kept))
    for edit in edits:
        old = before.get(edit.id)
        if edit.action == "remove":
            del after[edit.id]
            outcome.removed.append(edit.id)
        elif (new := hasher.hashed(_edited(edit, old), old)) == old:
            outcome.unchanged += 1
        else:
            after[edit.id] = new
            (outcome.changed if old else outcome.added).append(edit.id)
    if len(after) > MAX_CHARGERS:
        raise InputError(f"that would make {len(after):,} onboarded chargers; the limit is {MAX_CHARGERS:,}")
    entries = [_entry(after[each], surroundings) for each in (*outcome.added, *outcome.changed)]
    outcome.warnings += _warnings(kept, entries)
    return Plan(
        outcome=outcome, entries=entries, before=encode_onboarded(before), after=encode_onboarded(after)
    )


def _of_standing(edit: Edit, onboarded: dict[str, Table], surroundings: Surroundings) -> list[str]:
    place = edit.at("id") if edit.columns else edit.place
    if edit.id in surroundings.in_file and not (edit.action == "remove" and edit.id in onboarded):
        return [f"{place}: is in the configuration file, so change or remove it there"]
    if edit.action != "put" and edit.id not in onboarded:
        return [f"{place}: has been neither imported nor adopted"]
    if edit.action == "remove" and edit.id in surroundings.fed - surroundings.in_file:
        return [f"{place}: [[vehicle_data]] names it; take that entry out of the configuration first"]
    return []


def _without_former_logins(
    edits: Sequence[Edit], before: dict[str, Table], surroundings: Surroundings
) -> tuple[list[Edit], list[str]]:
    """Also a warning that names the chargers which lose a login."""
    amended, without = [], []
    for edit in edits:
        old = flattened(before.get(edit.id, {}))
        stale = backends.left_behind(old, edit.values, surroundings.common_backend)
        amended.append(replace(edit, values=dict.fromkeys(stale) | edit.values))
        if set(stale) & set(backends.LOGIN) and not any(map(edit.values.get, backends.LOGIN)):
            without.append(edit.id)
    warning = f"the former backend's password is dropped, so set upstream.password anew: {listed(without)}"
    return amended, [warning] if without else []


def _edited(edit: Edit, old: Table | None) -> Table:
    flat = flattened(old or {})
    if "password" in edit.values:
        flat.pop("password_hash", None)
    for key in edit.values:  # A table takes the place of its switch, and the reverse.
        if edit.values[key] is not None:
            flat.pop(key.partition(".")[0], None)
    flat = {key: value for key, value in {**flat, **edit.values}.items() if value is not None}
    if flat.get(backends.SWITCH) is True:  # Having a backend is the default, and has no key.
        del flat[backends.SWITCH]
    return nested({"id": edit.id, "driver": "ocpp", **flat})


def _entry(table: Table, surroundings: Surroundings) -> ChargerEntry:
    if isinstance(table.get("password"), bytes):
        table = {**table, "password": table["password"].hex()}
    return _ENTRY.validate_python(table, context={"folder": surroundings.folder})


def _checked_alone(
    edits: Sequence[Edit], before: dict[str, Table], surroundings: Surroundings
) -> list[ChargerEntry]:
    config, entries, problems = surroundings.config, [], []
    sites = [site.id for site in config.site]
    for edit in edits:
        table = _edited(edit, before.get(edit.id))
        try:
            entry = _entry(table, surroundings)
        except ValidationError as invalid:
            problems += _causes(edit, table, invalid)
            continue
        entries.append(entry)
        if entry.site is not None and entry.site not in sites:
            known = f"there are {listed(sites)}" if sites else "there is none"
            problems.append(
                f"{edit.at('site')}: the configuration in force has no such [[site]]; {known}."
                " A running service learns of a new one by `control reload`"
            )
        has_address = backends.URL in flattened(table) or surroundings.common_backend
        if edit.values.get(backends.SWITCH) is True and not has_address:
            problems.append(f"{edit.at(backends.SWITCH)}: needs an address, here or in ocpp.upstream")
        if entry.driver == "mqtt" and config.mqtt is None:
            problems.append(f"{edit.at('driver')}: needs [mqtt] in the configuration")
    refuse(problems)
    return entries


def _untouched(
    before: dict[str, Table], edits: Sequence[Edit], surroundings: Surroundings
) -> list[ChargerEntry]:
    entries, left_out = [*surroundings.config.charger], surroundings.in_file | {edit.id for edit in edits}
    for table in (table for name, table in before.items() if name not in left_out):
        with suppress(ValidationError):  # One that needs mending must not keep another from being mended.
            entries.append(_entry(table, surroundings))
    return entries


def _check_together(entries: Sequence[ChargerEntry], edits: Sequence[Edit], config: Config) -> None:
    """What the drivers would refuse at a start, such as two chargers at one address."""
    wired = [entry for entry in entries if isinstance(entry, ModbusEntry)]
    meters = [meter for meter in config.meter if isinstance(meter, ModbusMeter)]
    site_meters = [site.meter for site in config.site if isinstance(site.meter, ModbusSiteMeter)]
    try:
        ocpp.check(config.ocpp, [e for e in entries if isinstance(e, OcppEntry)], config.service.profile_dir)
        modbus.check(wired, meters, site_meters, config.product.product(), config.service.profile_dir)
    except InputError as error:
        raise InputError(_relocated(str(error), edits)) from None


def _causes(edit: Edit, table: Table, invalid: ValidationError) -> list[str]:
    causes, given = [], flattened(table)
    for error in invalid.errors():
        # Pydantic puts the names of a union's members between the keys.
        path = [part for part in error["loc"][1:] if isinstance(part, str) and part.islower()]
        if path[-1:] == ["bool"] and isinstance(error["input"], dict):
            continue
        key = ".".join(part for part in path if part.isidentifier() and part != "bool")
        cause = error["msg"].removeprefix("Value error, ")
        if error["type"].startswith("union_tag"):
            key, cause = "driver", "must be ocpp, modbus or mqtt"
        elif error["type"] == "missing":
            cause = "is required; give it here, or as a default" if edit.columns else "is required"
        elif error["type"] == "extra_forbidden":
            cause = f"is not a key of the driver {table['driver']}"
            cause += "; rename the column to leave it out" if key in edit.columns else ""
        elif isinstance(text := given.get(key), str):
            cause = cause.replace(f"{text!r} ", "")
        causes.append(f"{edit.at(key)}: {cause}")
    return causes


def _relocated(message: str, edits: Sequence[Edit]) -> str:
    """A driver names the charger and perhaps the key, where the operator needs the row and the column."""
    for edit in edits:
        if message.startswith(named := f"charger {edit.id!r}: "):
            key, _, cause = message.removeprefix(named).partition(": ")
            return (
                f"{edit.at(key)}: {cause}"
                if key in edit.values and key != "upstream"
                else f"{edit.place}: {message[len(named) :]}"
            )
    return message


class _Hasher:
    """A password that the stored hash matches keeps that hash, so that a second import changes nothing."""

    def __init__(self, among: int) -> None:
        self._new = cache(lambda password: str(PasswordHash.of(password, slow=True, among=among)))
        self._matches = cache(lambda stored, password: PasswordHash.parse(stored).matches(password))

    def hashed(self, table: Table, old: Table | None) -> Table:
        if (password := table.pop("password", None)) is None:
            return table
        clear, stored = _as_bytes(password), (old or {}).get("password_hash")
        return {
            **table,
            "password_hash": stored if stored and self._matches(stored, clear) else self._new(clear),
        }


def _as_bytes(password: object) -> bytes:
    return password if isinstance(password, bytes) else str(password).encode()


def _warnings(edits: Sequence[Edit], entries: Sequence[ChargerEntry]) -> list[str]:
    stations = [entry for entry in entries if isinstance(entry, OcppEntry)]
    passwords = {edit.id: _as_bytes(given) for edit in edits if (given := edit.values.get("password"))}
    found = {
        "anyone who knows the id can connect, as there is no password or certificate": [
            entry.id for entry in stations if not (entry.password_hash or entry.certificate_name)
        ],
        f"the password is shorter than the {_ADVISED_PASSWORD_BYTES} characters that OCPP asks for": [
            each for each, password in passwords.items() if len(password) < _ADVISED_PASSWORD_BYTES
        ],
    }
    return [f"{what}: {listed(ids)}" for what, ids in found.items() if ids]
