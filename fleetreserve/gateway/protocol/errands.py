"""An operator's command on its way to a gateway's charger, and the answer.

Each order repeats the errands that have no answer yet. An errand names one run of the gateway, and that run
begins each number at most once, so neither a repeat nor a restart of either side carries one out twice.
"""

from typing import Annotated

from pydantic import Field

from drivers.config.charger import Name
from fleetreserve.gateway.protocol.channel import Wire
from fleetreserve.gateway.protocol.notes import Number, Word
from fleetreserve.operations.remote import MAX_TAG

MAX_ERRANDS = 32
MAX_ANSWER = 400


class Errand(Wire):
    origin: Word
    """The controller's session."""
    number: Number
    """It rises within `origin`."""
    run: Word
    """The gateway's session."""
    charger: Name
    connector: Annotated[int, Field(ge=1, le=1000)]
    command: Word
    tag: str | None = Field(default=None, max_length=MAX_TAG, repr=False)


class Answer(Wire):
    origin: Word
    number: Number
    accepted: bool | None = None
    """None while the charger is being asked."""
    text: str = Field(default="", max_length=MAX_ANSWER)
