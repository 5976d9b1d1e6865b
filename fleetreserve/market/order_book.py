"""Which of our bids stand at Fingrid, and which rejections are open, going by the ledger."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from uuid import UUID

from controller.clock import DAY_S, iso
from fleetreserve.market.ledger import Answer, Ledger
from fleetreserve.market.settings import MarketSettings
from fleetreserve.runtime.text import listed
from markets.documents.incoming import Acknowledgement
from markets.documents.outgoing import BidDocument, Offer
from markets.documents.rules import Slot, hours_of, market_day

_DAYS_LOOKED_BACK = 2


@dataclass(frozen=True, kw_only=True)
class Rejection:
    answer: Answer
    document: str | None
    day: date | None
    """None unless the document was written here."""
    reason: str
    missing: Sequence[Offer]
    """The rejected bids that have been neither written again nor waived."""

    def __str__(self) -> str:
        what = f"the bids for {self.day}" if self.day else f"the document {self.document or 'without an id'}"
        return f"Fingrid rejected {what}: {self.reason}"

    def fields(self) -> dict[str, str | None]:
        day, time = str(self.day) if self.day else None, iso(self.answer.read_utc_s)
        return {"document": self.document, "day": day, "reason": self.reason, "time": time}


class OrderBook:
    """A document that has no answer yet counts as accepted, so that its bids are not made twice."""

    def __init__(self, ledger: Ledger, settings: MarketSettings, utc_s: float) -> None:
        first_day = market_day(utc_s - _DAYS_LOOKED_BACK * DAY_S)
        self._settings, self._utc_s = settings, utc_s
        self.documents = {document.id: document for document in ledger.sent(first_day)}
        self._answers = ledger.answers(first_day, utc_s - DAY_S)
        self._verdicts: dict[str | None, Acknowledgement] = {}
        for answer in self._answers:
            said = answer.acknowledgement
            # A document that travels twice is rejected as a duplicate, which leaves its bids standing.
            if said.accepted or said.document not in self._verdicts:
                self._verdicts[said.document] = said

        self.offered: dict[str, Offer] = {}
        """Each of this party's bids as it was last written, whatever became of it."""
        by_party: dict[str, dict[str, tuple[Offer, BidDocument]]] = defaultdict(dict)
        for document in self.documents.values():
            verdict = self._verdicts.get(document.id)
            for offer in document.offers:
                if document.party == settings.party:
                    self.offered[offer.id] = offer
                if verdict is None or (verdict.accepted and offer.id not in verdict.faults):
                    by_party[document.party][offer.id] = offer, document
        self._in_force = by_party.pop(settings.party, {})
        self.of_other_parties = {
            party: [offer.slot for offer, _ in in_force.values() if offer.kw]
            for party, in_force in by_party.items()
        }
        """Where bids may stand that were written before `market.party` was changed."""

    def days(self) -> set[date]:
        return {document.day for document in self.documents.values()}

    def standing(self) -> dict[Slot, list[Offer]]:
        return _by_slot([offer for offer, _ in self._in_force.values() if offer.kw])

    def never_placed(self) -> dict[Slot, list[Offer]]:
        """Bids that have only ever been in rejected documents."""
        return _by_slot([offer for offer in self.offered.values() if offer.id not in self._in_force])

    def unconfirmed_cancellations(self) -> dict[Slot, list[Offer]]:
        waiting = (offer for offer, sent in self._in_force.values() if sent.id not in self._verdicts)
        return _by_slot([offer for offer in waiting if not offer.kw])

    def in_doubt(self) -> set[str]:
        """Unanswered bids that had another sender, or that a rejection without a document's id may mean."""
        rejections = (answer for answer in self._answers if answer.acknowledgement.rejects)
        suspects = {name for answer in rejections for name in answer.suspects}
        return {
            offer.id
            for offer, sent in self._in_force.values()
            if sent.id not in self._verdicts
            and (sent.id in suspects or sent.sender != self._settings.sent_by)
        }

    def unanswered(self) -> list[BidDocument]:
        """Not those whose bids have all been written again since, or whose day is over."""
        relied_on = {document.id: document for _, document in self._in_force.values()}
        return [
            document
            for document in relied_on.values()
            if document.id not in self._verdicts and hours_of(document.day).stop > self._utc_s
        ]

    def rejections(self) -> list[Rejection]:
        """Each is open until all of its bids are dealt with, or until its day is over and it is a day old."""
        found = []
        for answer in self._answers:
            said = answer.acknowledgement
            sent = self.documents.get(said.document or "")
            until_s = max(answer.read_utc_s + DAY_S, hours_of(sent.day).stop if sent else 0)
            if not said.rejects or answer.dismissed or until_s <= self._utc_s:
                continue
            rejected, later = self._rejected(answer)
            answered = {offer.id for each in later if each.id in self._verdicts for offer in each.offers}
            if rejected and rejected.keys() <= answered | answer.waived:
                continue
            dealt_with = {offer.id for each in later for offer in each.offers} | answer.waived
            rejection = Rejection(
                answer=answer,
                document=str(UUID(sent.id)) if sent else said.document,
                day=sent.day if sent else None,
                reason=self._reason(said),
                missing=[offer for offer in rejected.values() if offer.id not in dealt_with],
            )
            found.append(rejection)
        return found

    def _rejected(self, answer: Answer) -> tuple[dict[str, Offer], list[BidDocument]]:
        """The bids that it means, by their ids, and the documents that were written after them."""
        said = answer.acknowledgement
        meant = {said.document, *(name for name in answer.suspects if name not in self._verdicts)}
        rejected: dict[str, Offer] = {}
        later: list[BidDocument] = []
        for document in self.documents.values():
            if document.id in meant:
                later = []
                rejected |= {o.id: o for o in document.offers if not said.accepted or o.id in said.faults}
            else:
                later.append(document)
        return rejected, later

    def _reason(self, said: Acknowledgement) -> str:
        faults = []
        for bid, cause in said.faults.items():
            offer = self.offered.get(bid)
            faults.append(f"{offer.reserve} at {iso(offer.start_utc_s)}: {cause}" if offer else cause)
        reason = f"{said.reason} ({listed(faults)})" if faults else said.reason
        if not said.accepted and self._verdicts[said.document].accepted and said.document is not None:
            reason += " (It has also accepted this document, so its bids are taken to stand.)"
        return reason


def _by_slot(offers: list[Offer]) -> dict[Slot, list[Offer]]:
    found = defaultdict(list)
    for offer in offers:
        found[offer.slot].append(offer)
    return dict(found)
