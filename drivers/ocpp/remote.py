"""What the controller and an operator can do to one EVSE besides setting its power."""

from collections.abc import Callable, Mapping

from controller.fleet.interfaces import Operation, Outcome, Symptom
from controller.fleet.traits import Traits
from drivers.ocpp import requests
from drivers.ocpp.backend_state import BackendState
from drivers.ocpp.evse import Evse
from drivers.ocpp.provisioning import Provisioning
from drivers.ocpp.transport.messages import text
from drivers.ocpp.transport.rpc import Answer, Link, reason_code

_DONE = {"accepted": "The charger has accepted.", "unlocked": "The connector is unlocked."}
_DONE["scheduled"] = "The charger will do so when the transaction has ended."
_LONGEST_TAG = {"ocpp1.6": 20, "ocpp2.0.1": 36, "ocpp2.1": 255}


def _outcome(answer: Answer) -> Outcome:
    status = text(answer.payload.get("status"), 40)
    if status.lower() in _DONE:
        return Outcome(True, _DONE[status.lower()])
    words = " ".join(filter(None, (answer.error[:40] or status, reason_code(answer.payload)[:40])))
    return Outcome(False, f"The charger has not accepted: {words or 'it gave no status'}.")


class Remote:
    def __init__(
        self, evse: Evse, evses: Mapping[int, Evse], provisioning: Provisioning, forget: Callable[[], None]
    ) -> None:
        self._evse, self._evses, self._provisioning, self._forget = evse, evses, provisioning, forget

    @property
    def backend(self) -> BackendState | None:
        backend = self._evse.station.backend
        return None if backend is None else backend.state

    def notice(self, symptom: Symptom) -> None:
        evse = self._evse
        if not evse.active:
            return
        if symptom == Symptom.FOLLOWS:
            evse.starter.car_draws()
        if symptom == Symptom.FOLLOWS and evse.foreign.limit is not None:
            evse.foreign.suspect(at_once=True)
        elif symptom in (Symptom.TAKES_LESS, Symptom.IGNORES):
            evse.foreign.suspect()
        if symptom == Symptom.ASLEEP:
            if evse.foreign.limit is None:
                evse.starter.wake()
        elif not (symptom == Symptom.IGNORES and evse.awaits_start):
            evse.smart_charging.notice(symptom, foreign_limit=evse.foreign.limit is not None)

    def forget(self) -> None:
        self._forget()

    async def operate(self, operation: Operation, id_tag: str | None = None) -> Outcome:
        evse, link = self._evse, self._evse.station.link
        if link is None or not evse.station.ready:
            return Outcome(False, "The charger is offline.")
        match operation:
            case "start":
                return await self._start(link, id_tag or evse.starter.tag())
            case "stop":
                return await self._stop(link)
            case "reset":
                return await self._reset(link)
            case "unlock":
                return await self._on_purpose(
                    link, requests.unlock(link.version, evse.number, evse.plug or 1)
                )
            case "available" | "unavailable":
                return await self._set_available(link, operation == "available")
            case "clear_profiles":
                return await self._clear_profiles(link)

    async def _start(self, link: Link, id_tag: str) -> Outcome:
        if len(id_tag) > _LONGEST_TAG[link.version]:
            return Outcome(
                False, f"A tag has at most {_LONGEST_TAG[link.version]} characters in this OCPP version."
            )
        if self._evse.active and not self._evse.awaits_start:
            return Outcome(False, "A transaction is running already.")
        return _outcome(await link.ask(*self._evse.starter.start_request(link, id_tag)))

    async def _stop(self, link: Link) -> Outcome:
        evse = self._evse
        if evse.starter.resuming:
            evse.starter.stop_on_purpose()
            return Outcome(True, "The transaction had ended, and will not be restarted.")
        if evse.transaction_id is None:
            why = "The charger has not named its transaction" if evse.active else "No transaction is running"
            return Outcome(False, f"{why}, so there is none to stop.")
        return await self._on_purpose(link, requests.stop(link.version, evse.transaction_id))

    async def _on_purpose(self, link: Link, request: requests.Request) -> Outcome:
        refused = self._evse.starter.expect_stop()
        outcome = _outcome(await link.ask(*request))
        if not outcome.accepted:
            refused()
        return outcome

    async def _reset(self, link: Link) -> Outcome:
        running = [evse.starter for evse in self._evses.values() if evse.active]
        for starter in running:
            starter.expect_end("reset")
        answer = await link.ask(*requests.reset(link.version))
        if not (answer.accepted or answer.error):
            for starter in running:
                starter.expect_end("reset", 0.0)
        return _outcome(answer)

    async def _set_available(self, link: Link, available: bool) -> Outcome:
        evse = self._evse
        if not available:
            if evse.starter.resuming:
                evse.starter.stop_on_purpose()
        elif evse.station.out_of_order:
            await link.ask(*requests.availability(link.version, 0, True))
        return _outcome(await link.ask(*requests.availability(link.version, evse.number, available)))

    async def _clear_profiles(self, link: Link) -> Outcome:
        """Ours go too only if nothing less will do, as the car is unlimited until they are back."""
        evse, foreign = self._evse, self._evse.foreign
        gentle = [requests.clear_profile(link.version, profile_id) for profile_id in foreign.clearable]
        answers = [await link.ask(*each) for each in (*gentle, requests.clear_station_maximum(link.version))]
        limit = foreign.read((await link.ask(*foreign.request(link))).payload)
        still_there = limit and foreign.limit and limit.power_kw <= foreign.limit.power_kw
        if still_there or not any(answer.accepted for answer in answers):
            self._provisioning.lose_fallback()
            answers += [
                await link.ask(*each) for each in requests.clear_all_profiles(link.version, evse.number)
            ]
            self._provisioning.start()
        for each in self._evses.values():
            each.foreign.forget()
            each.connector.learn(Traits(), forget=("most_charge_kw",))
            each.smart_charging.begin_again()
            each.publish()
        if any(answer.accepted for answer in answers):
            return Outcome(True, "The stored profiles are cleared, and ours are sent again.")
        return _outcome(answers[-1])
