"""Takes acknowledgements and results from files into the ledger. The files are never moved or changed."""

import math
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal
from uuid import uuid4

from controller.clock import DAY_S, iso
from controller.errors import InputError
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.outbox import folder_fault
from fleetreserve.market.settings import MarketSettings
from markets.documents.incoming import Acknowledgement, FaultyResult, Result, read_document
from markets.documents.outgoing import acknowledgement_name, acknowledgement_xml
from markets.documents.parsing import MAX_BYTES, Malformed, Unrelated
from markets.documents.rules import market_day

SETTLING_S = 60.0
"""A malformed file that has changed within this time is taken to be still arriving."""
_IN_TRANSIT = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "~")


@dataclass(frozen=True, kw_only=True)
class Reading:
    path: Path
    outcome: Literal["read", "repeated", "unrelated", "incomplete", "faulty"]
    detail: str
    acknowledgement: Acknowledgement | None = None

    def __str__(self) -> str:
        return f"{self.path}: {self.detail}"


def read_file(
    ledger: Ledger, settings: MarketSettings, path: Path, utc_s: float, *, answers_only: bool = False
) -> Reading:
    """Raises InputError only if the ledger fails, in which case nothing of the file has been kept."""
    try:
        with path.open("rb") as file:
            document = read_document(file.read(MAX_BYTES + 1), settings.parties)
    except OSError as error:
        return Reading(path=path, outcome="incomplete", detail=f"cannot be read: {error.strerror}")
    except Unrelated as error:
        return Reading(path=path, outcome="unrelated", detail=str(error))
    except Malformed as error:
        return Reading(path=path, outcome="incomplete", detail=str(error))
    except InputError as error:
        return Reading(path=path, outcome="faulty", detail=str(error))
    if answers_only and not isinstance(document, Acknowledgement):
        return Reading(path=path, outcome="unrelated", detail="is a result")
    with ledger.transaction():
        if isinstance(document, Acknowledgement):
            return _take_answer(ledger, settings, path, document, utc_s)
        return _take_result(ledger, path, document, utc_s)


def _take_answer(
    ledger: Ledger, settings: MarketSettings, path: Path, answer: Acknowledgement, utc_s: float
) -> Reading:
    ours = ledger.has_sent(answer.document)
    if not ours and answer.receiver not in settings.parties:
        detail = f"is for the party {answer.receiver[:20]!r}, and not for {settings.party}"
        return Reading(path=path, outcome="unrelated", detail=detail)
    if not ours and answer.document is not None and settings.is_shared(answer.receiver):
        return Reading(path=path, outcome="unrelated", detail="answers a document that was not written here")
    verdict = f"a rejection: {answer.reason}" if answer.rejects else "an acceptance"
    if not ours and answer.document is not None:
        verdict = f"for a document that was not written here, {verdict}"
    new = ledger.add_answer(answer, utc_s)
    return Reading(path=path, outcome="read" if new else "repeated", detail=verdict, acknowledgement=answer)


def _take_result(ledger: Ledger, path: Path, result: Result | FaultyResult, utc_s: float) -> Reading:
    fault = result.cause if isinstance(result, FaultyResult) else None
    new, awaited = ledger.add_result(result, utc_s), _is_awaited(result, utc_s)
    if new and awaited:
        own_id = uuid4().hex
        content = acknowledgement_xml(result.heading, own_id, utc_s, fault=fault)
        ledger.add_outgoing(acknowledgement_name(result.heading, own_id), content)
    if isinstance(result, FaultyResult):
        return Reading(path=path, outcome="faulty", detail=result.cause)
    kind = "the result per bid" if result.heading.per_bid else "the daily result"
    detail = f"{kind} for {market_day(result.start_utc_s)}"
    if new and (past := [award for award in result.awards if award.kw and award.slot.end_utc_s <= utc_s]):
        detail += (
            f"; its {sum(award.kw for award in past) / 1000:g} MW h up to"
            f" {iso(max(award.slot.end_utc_s for award in past))} have ended, and are not entered"
        )
    if new and not awaited:
        detail += "; it is too old to be acknowledged"
    return Reading(path=path, outcome="read" if new else "repeated", detail=detail)


def _is_awaited(result: Result | FaultyResult, utc_s: float) -> bool:
    """Whether Fingrid may still want its acknowledgement. A result is made on the eve of its day."""
    end_s = result.end_utc_s if isinstance(result, Result) else result.heading.created_utc_s + 2 * DAY_S
    return utc_s < end_s + DAY_S


class Inbox:
    """A folder that is looked at again and again. A file is read anew only if it has changed or was cut."""

    def __init__(
        self, folder: Path, ledger: Ledger, settings: MarketSettings, *, answers_only: bool = False
    ) -> None:
        self.folder, self._ledger, self._settings = folder, ledger, settings
        self._answers_only = answers_only
        self._seen: dict[Path, tuple[tuple[int, ...], Reading]] = {}

    def faulty(self) -> list[Reading]:
        """The files that are still there and cannot be used."""
        return [reading for _, reading in self._seen.values() if reading.outcome == "faulty"]

    def look(self, utc_s: float, budget_s: float = math.inf) -> list[Reading]:
        """Returns what is new. After `budget_s` it leaves the older files for the next time."""
        deadline_s, files, news = time.monotonic() + budget_s, self._files(), []
        self._seen = {path: seen for path, seen in self._seen.items() if path in files}
        for path, stat in files.items():
            # The change time covers a file that has been made readable, or replaced by a copy.
            version = (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
            seen_version, before = self._seen.get(path, ((), None))
            # The file system's clock dates the files, whatever clock the service runs on.
            settled = abs(time.time() - stat.st_mtime) > SETTLING_S
            if before and seen_version == version and not (before.outcome == "incomplete" and settled):
                continue
            reading = read_file(self._ledger, self._settings, path, utc_s, answers_only=self._answers_only)
            if reading.outcome == "incomplete" and settled:
                reading = replace(reading, outcome="faulty")
            self._seen[path] = version, reading
            if reading != before:
                news.append(reading)
            if time.monotonic() > deadline_s:
                break
        return news

    def _files(self) -> dict[Path, os.stat_result]:
        """The newest first."""
        found = {}
        try:
            with os.scandir(self.folder) as entries:
                for entry in entries:
                    hidden = entry.name.startswith(".") or entry.name.lower().endswith(_IN_TRANSIT)
                    try:
                        if not hidden and entry.is_file():
                            found[Path(entry.path)] = entry.stat()
                    except OSError:  # It has been moved away since it was listed.
                        continue
        except OSError as error:
            cause = folder_fault(error, "inbox")
            raise InputError(f"{self.folder}: the inbox cannot be read: {cause}") from None
        return dict(sorted(found.items(), key=lambda item: (-item[1].st_mtime_ns, item[0])))
