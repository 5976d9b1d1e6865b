"""What the API says of withdrawn bids."""

import asyncio
from collections.abc import Iterable
from datetime import datetime

import orjson
from pydantic import BaseModel, ConfigDict

from controller.clock import iso
from fleetreserve.operations.auctions import ByAuction, as_entries, extent
from fleetreserve.operations.submitted_bids import entry_fields
from fleetreserve.operations.withdrawals import Withdrawal
from fleetreserve.web import models


class Withdrawn(models.Done):
    withdrawal: int | None
    """The number under which the bids that were taken out can be restored. Null if none were."""


class ListedWithdrawal(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    withdrawal: int
    time: datetime
    who: str
    start: datetime
    end: datetime
    bids: list[models.SubmittedBid]
    """Those that have not ended."""
    newer: list[models.SubmittedBid]
    """Other bids that have been submitted for their time since."""


async def listing(withdrawals: Iterable[tuple[Withdrawal, ByAuction]]) -> bytes:
    listed = []
    for withdrawal, newer in withdrawals:
        start, end = map(iso, extent(withdrawal.bids))
        listed.append(
            {
                "withdrawal": withdrawal.number,
                "time": iso(withdrawal.utc_s // 1),
                "who": withdrawal.who,
                "start": start,
                "end": end,
                "bids": [entry_fields(entry) for entry in as_entries(withdrawal.bids)],
                "newer": [entry_fields(entry) for entry in as_entries(newer)],
            }
        )
        await asyncio.sleep(0)  # Each may hold thousands of bids, and the tick shares the event loop.
    return orjson.dumps(listed)
