"""The commands that wait for one gateway's answer."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from controller.clock import Clock
from controller.fleet.interfaces import Outcome
from fleetreserve.gateway.protocol.channel import TIMEOUT_S, Channel
from fleetreserve.gateway.protocol.errands import MAX_ERRANDS, Answer, Errand, Told

# A reset that turns up long after the operator has given up would be a surprise.
_SILENCE_S = 10.0
# Within the time that the commands and the page wait.
_LONGEST_S = 100.0
_UNKNOWN = "so the command may or may not have been carried out."


@dataclass(slots=True)
class _Waiting:
    errand: Errand
    outcome: asyncio.Future[Outcome]
    asked_s: float
    confirmed_s: float
    """When the gateway last said that it is working on it."""


class Errands:
    def __init__(self, gateway_id: str, channel: Channel, clock: Clock) -> None:
        self._name, self._channel, self._clock = f"Gateway {gateway_id}", channel, clock
        self._waiting: dict[int, _Waiting] = {}
        self._number, self._run, self._understood = 0, "", False

    async def ask(
        self, charger: str, connector: int, command: str, tag: str | None, told: Told | None = None
    ) -> Outcome:
        now_s = self._clock.monotonic()
        if now_s - self._channel.answered_s > TIMEOUT_S:
            return Outcome(False, f"{self._name} is out of touch, so nothing was sent.")
        if not self._understood:
            return Outcome(False, f"{self._name} runs a release that takes no commands. Upgrade it.")
        if len(self._waiting) >= MAX_ERRANDS:
            return Outcome(False, f"{self._name} has {MAX_ERRANDS} commands waiting. Try again shortly.")
        number = self._number = self._number + 1
        errand = Errand(
            origin=self._channel.session,
            number=number,
            run=self._run,
            charger=charger,
            connector=connector,
            command=command,
            tag=tag,
            told=told,
        )
        self._waiting[number] = _Waiting(errand, asyncio.get_running_loop().create_future(), now_s, now_s)
        try:
            return await self._waiting[number].outcome
        finally:
            self._waiting.pop(number, None)

    def hear(self, run: str, answers: Sequence[Answer] | None) -> None:
        """Call with each report. `answers` is None if the gateway knows nothing of errands."""
        if run != self._run:
            for number in list(self._waiting):
                self._settle(number, Outcome(False, f"{self._name} has restarted, {_UNKNOWN}"))
        self._run, self._understood = run, answers is not None
        for answer in answers or ():
            if answer.origin == self._channel.session and answer.number in self._waiting:
                if answer.accepted is None:
                    self._waiting[answer.number].confirmed_s = self._clock.monotonic()
                else:
                    self._settle(answer.number, Outcome(answer.accepted, answer.text))

    def due(self) -> list[Errand]:
        """For the next order, oldest first. Gives up those that have waited too long."""
        now_s = self._clock.monotonic()
        for number, waiting in list(self._waiting.items()):
            if now_s - waiting.confirmed_s > _SILENCE_S or now_s - waiting.asked_s > _LONGEST_S:
                self._settle(number, Outcome(False, f"{self._name} has given no answer, {_UNKNOWN}"))
        return [waiting.errand for waiting in self._waiting.values()]

    def _settle(self, number: int, outcome: Outcome) -> None:
        if not (future := self._waiting.pop(number).outcome).done():
            future.set_result(outcome)
