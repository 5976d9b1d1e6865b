"""The [market] table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.reserve.bids import MAX_PRICE
from drivers.config.base import FilePath, Settings
from markets.documents.rules import Reserve

_Eic = Annotated[str, Field(pattern=r"^[0-9A-Z-]{16}$")]


class MarketSettings(Settings):
    """Fingrid's hourly FCR market, through the folders of your ECP/EDX endpoint. See docs/market.md."""

    party: _Eic
    """The EIC code of the balancing service provider: 16 capitals, digits and hyphens."""
    sender: _Eic | None = None
    """The EIC code of a service provider that sends the bids for that party."""
    outbox: FilePath
    """The folder for bid documents and for the acknowledgements of results. Its parent folder must exist."""
    inbox: FilePath | None = None
    """The folder in which acknowledgements and results arrive. It must exist. The service watches it."""
    price_eur_mw_h: float | None = Field(default=None, ge=0, le=MAX_PRICE)
    """What is asked where the schedule has no price."""
    limit_kw: dict[Reserve, Annotated[float, Field(ge=0, le=1e7)]] = Field(default_factory=dict)
    """The portfolio limits that Fingrid has set, such as `{ fcr-n = 800 }`. No hour is bid above them."""
    own_bids_only: bool = False
    """The party also bids for other units, so only results for the bids written here are this fleet's."""

    @model_validator(mode="after")
    def _two_folders(self) -> Self:
        if self.inbox is not None and self.inbox.resolve() == self.outbox.resolve():
            raise ValueError("inbox and outbox must be different folders")
        return self

    def is_shared(self, receiver: str) -> bool:
        """Whether what is addressed so may be about other units, or a service provider's other customers."""
        return self.own_bids_only or receiver != self.party

    @property
    def sent_by(self) -> str:
        return self.sender or self.party

    @property
    def parties(self) -> tuple[str, ...]:
        """Those to whom our documents may be addressed."""
        return (self.party,) if self.sender is None else (self.party, self.sender)
