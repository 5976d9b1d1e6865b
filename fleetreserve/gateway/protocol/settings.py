"""The controller's `[[gateway]]` entries and a gateway's `[uplink]` table."""

from typing import Annotated

from pydantic import Field

from drivers.config.base import Settings
from drivers.mqtt.settings import MqttSettings

SEPARATOR = ":"
"""Between a gateway's id and the ids it announces. No configured id holds one, so names cannot clash."""

# Needs no escaping, so that it can be both a topic level and a user name in the broker's access rules.
GatewayId = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,31}$")]


class GatewaySettings(Settings):
    """A gateway that joins through the broker of `[mqtt]` and announces its own chargers and sites."""

    id: GatewayId
    """The same as its `uplink.id`. Its chargers appear as `<id>:<charger>`."""
    local_droop: bool = False
    """It always follows its own meter, with a share of the bid and baseline in place of setpoints."""


class UplinkSettings(MqttSettings):
    """Makes the file a gateway's: the connection to the controller's broker."""

    id: GatewayId
    """The name of this gateway in the controller's `[[gateway]]`, and its user name on the broker."""
