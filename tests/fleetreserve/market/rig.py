"""A folder with a configuration, and the market's parts on it at a time that the test sets."""

from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import count

from controller.reserve.bids import Bid, Schedule
from fleetreserve.commands.common.market_config import load_market
from fleetreserve.market.bidding import Request, write_bids
from fleetreserve.market.inbox import read_file
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.outbox import hand_over
from fleetreserve.market.position import read_position
from markets.documents.rules import reserves_of
from tests.fleetreserve.market import fingrid
from tests.fleetreserve.market.fingrid import HOUR, PARTY

NOW = datetime(2025, 6, 16, 12, tzinfo=UTC)
DAY = datetime(2025, 6, 16, 22, tzinfo=UTC)
"""The start of the next market day, whose gate closes at 15:30 UTC."""
EVENING = NOW + timedelta(hours=7)
_numbers = count()


def tables(product='name = "fcr-n"', more=""):
    return f'[product]\n{product}\n[market]\nparty = "{PARTY}"\noutbox = "out"\ninbox = "in"\n{more}\n'


def block(first_h, last_h, kw, price=5.0, *, day=DAY, **more):
    start_s, end_s = (day.timestamp() + hours * 3600 for hours in (first_h, last_h))
    sizes = {"up_kw": kw, "down_kw": kw, **more}
    return Bid(start_utc_s=start_s, end_utc_s=end_s, price_eur_mw_h=price, **sizes)


def brief(document):
    return [((bid.start - document.start) // HOUR, bid.mw) for bid in document.bids]


class Office:
    def __init__(self, folder, config=None, **options):
        self.folder, self.outbox, self.inbox, self.now = folder, folder / "out", folder / "in", NOW
        self.outbox.mkdir(exist_ok=True), self.inbox.mkdir(exist_ok=True)
        self.config = config or folder / "fleet.toml"
        if config is None:
            self.config.write_text(tables(**options))
        self.settings, self.product, self.data_dir = load_market(self.config)

    def reconfigure(self, old, new):
        self.config.write_text(self.config.read_text().replace(old, new))
        self.settings = load_market(self.config).settings

    def block_outbox(self):
        self.outbox.rmdir(), self.outbox.touch()

    def mend_outbox(self):
        self.outbox.unlink(), self.outbox.mkdir()

    def ledger(self):
        return closing(Ledger(self.data_dir))

    def bid(self, *bids, dry_run=False, price=None, source="bids.csv", **options):
        """The documents, as read back from the outbox. `plan` has the rest."""
        reserves = list(reserves_of(self.product))
        options = {"reserves": reserves, "prices_eur_mw_h": dict.fromkeys(reserves, price)} | options
        request = Request(source=source, schedule=Schedule(bids), product=self.product, **options)
        before = set(self.outbox.glob("*"))
        with self.ledger() as ledger:
            self.plan = write_bids(ledger, self.settings, request, self.now.timestamp(), dry_run=dry_run)
        return [fingrid.read_bids(path) for path in sorted(set(self.outbox.glob("*")) - before)]

    def deliver(self, content, name=None):
        path = self.inbox / (name or f"{next(_numbers)}.xml")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def read(self, content):
        with self.ledger() as ledger:
            reading = read_file(ledger, self.settings, self.deliver(content), self.now.timestamp())
            hand_over(ledger, self.settings.outbox)
        return reading

    def position(self):
        with self.ledger() as ledger:
            return read_position(ledger, self.settings, self.product, self.now.timestamp())

    def sold(self, day=DAY):
        """kW and price by the hour of the day and the product, where anything is sold."""
        return {
            ((slot.start_utc_s - day.timestamp()) / 3600, slot.reserve): tuple(sold)
            for slot, sold in self.position().sold.items()
            if sold.kw
        }

    def acknowledgements(self):
        return sorted(self.outbox.glob("*-ACK_*"))
