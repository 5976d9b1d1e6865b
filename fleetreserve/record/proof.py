"""A span of the record as evidence: its rows, whose they are, and whether they can be believed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fleetreserve.record.delivery import read_record
from fleetreserve.record.digests import Handed
from fleetreserve.record.origin import read_origin
from fleetreserve.record.verification import verify_record
from markets.reports.origin import Origin
from markets.validation.delivery import Delivery


@dataclass(frozen=True, kw_only=True)
class Proof:
    delivery: Delivery
    notes: list[str]
    origin: Origin
    discredited: str | None = None
    """Why none of it can be believed."""


def read_proof(
    path: Path,
    start_utc_s: float,
    end_utc_s: float,
    handed: Sequence[Handed] = (),
    *,
    now_utc_s: float | None = None,
) -> Proof:
    check = verify_record(path, start_utc_s, end_utc_s, handed)
    delivery, notes = read_record(path, start_utc_s, end_utc_s, now_utc_s=now_utc_s)
    return Proof(
        delivery=delivery,
        notes=[*check.notes, *notes],
        origin=read_origin(path, start_utc_s, end_utc_s),
        discredited=check.fault and f"the record is not as it was written: {check.fault}",
    )
