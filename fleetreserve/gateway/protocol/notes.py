"""What a gateway says of a connector in words. Notes are sent when they change, until they are confirmed.

The gateway numbers each new note, and an order names the number up to which the controller has them all.
A controller that has lost them names zero, so neither a lost message nor a restart needs a rule of its own.
"""

from typing import Annotated

from pydantic import Field

from controller.fleet.columns import MOVES
from fleetreserve.gateway.protocol.channel import Wire

MAX_NOTES = 200
"""In one report."""
MAX_WORD, MAX_NAME, MAX_FAULT, MAX_ADVICE, MAX_LEARNT = 40, 80, 400, 800, 48
PACE = tuple(f"{move}_{figure}" for move in MOVES for figure in ("delay_s", "ramp_kw_per_s"))

Word = Annotated[str, Field(max_length=MAX_WORD)]
Number = Annotated[int, Field(ge=0, le=2**53)]
_Name = Annotated[str, Field(max_length=MAX_NAME)]


def clipped(text: str, limit: int) -> str:
    """One text that cannot be encoded, or is too long, would cost the whole report."""
    return text[:limit].encode(errors="replace").decode()


class BackendNote(Wire):
    state: Word
    held: Number = 0
    trouble: str = Field(default="", max_length=MAX_FAULT)
    is_stuck: bool = False


class Note(Wire):
    number: Number
    row: Number
    reason: Word | None = None
    """A label, so that a reason which only a later release knows can be passed over."""
    advice: str = Field(default="", max_length=MAX_ADVICE)
    fault: str = Field(default="", max_length=MAX_FAULT)
    firmware: _Name = ""
    serial: _Name = ""
    learnt: dict[Word, bool | int | float | _Name] = Field(default={}, max_length=MAX_LEARNT)
    pace: dict[Word, Annotated[float, Field(ge=0, le=1e6)]] = Field(default={}, max_length=MAX_LEARNT)
    """The delays and ramps that the gateway goes by, whether configured, learnt or of the model."""
    commands: list[Word] = Field(default=[], max_length=32)
    backend: BackendNote | None = None


class Notes(Wire):
    after: Number
    """These are the next notes after this number, in order."""
    notes: list[Note] = Field(max_length=MAX_NOTES)
