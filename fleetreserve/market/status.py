"""The market's part of `/api/v1/status`, as OpenAPI describes it."""

from datetime import date, datetime

from pydantic import BaseModel, ConfigDict


class MarketRejection(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    document: str | None
    day: date | None
    """Null unless the document was written here."""
    reason: str
    """Quotes the market: untrusted text."""
    time: datetime


class MarketStatus(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    party: str
    standing_bids: int
    """Bids that await their result."""
    unanswered_documents: int
    sold_hours: int
    """Hours that have not ended and in which something is sold."""
    sold_until: datetime | None
    waiting_hours: int
    """Hours whose result is known, but is not yet among the service's bids."""
    last_result: datetime | None
    rejections: list[MarketRejection]
    problems: list[str]
    """May quote a file: untrusted text."""
