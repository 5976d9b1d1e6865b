"""What a point can carry, and the tables that come with the program."""

from typing import Literal, TypeAlias

Preset: TypeAlias = Literal["basic", "extended", "nordic", "none"]

# The order of these lists gives the presets' addresses, so a new name goes at the end of its list.
BASIC = ("frequency_hz", "power_kw", "baseline_kw", "available_up_kw", "available_down_kw")
EXTENDED = (
    *BASIC,
    "response_kw",
    "p_reg_kw",
    "shortfall_kw",
    "bid_up_kw",
    "bid_down_kw",
    "energy_up_kwh",
    "energy_down_kwh",
    "endurance_up_min",
    "endurance_down_min",
    "heartbeat",
    "available",
    "delivering",
    "paused",
    "stopped",
    "alert",
    "injected",
)
_ON_REQUEST = ("fcr_d_up_kw", "fcr_d_down_kw", "signal", "enable", "heartbeat_echo", "heartbeat_bit")
_OF_THE_FLEET = ("InsAcPow", "CalcBaseline", "Pmin", "Pmax", "GridFreq", "ContSetP")
_OF_A_SERVICE = ("Cap", "ContStatus", "RegStr", "ResSize", "NEM_MW", "NEM", "AEM", "Activated")
NORDIC_SERVICES = ("Fcrn", "FcrdUp", "FcrdDo")
NORDIC = {
    **dict(enumerate(_OF_THE_FLEET, 101)),
    **{
        address: f"{name}_{service}"
        for first, service in zip((111, 121, 131), NORDIC_SERVICES, strict=True)
        for address, name in enumerate(_OF_A_SERVICE, first)
    },
}
"""By address."""

READABLE = (*EXTENDED, *_ON_REQUEST, *NORDIC.values())
FLAGS = frozenset(
    ("available", "delivering", "paused", "stopped", "alert", "injected", "enable", "heartbeat_bit")
) | {f"{name}_{service}" for name in ("ContStatus", "NEM", "AEM") for service in NORDIC_SERVICES}

SIGNALS = ("signal", "signal_kw")
CAPACITIES = ("bid_kw", "bid_up_kw", "bid_down_kw", "fcr_d_up_kw", "fcr_d_down_kw")
WRITABLE = (*SIGNALS, *CAPACITIES, "enable", "heartbeat")

PRESETS: dict[Preset, dict[int, str]] = {
    "basic": dict(enumerate(BASIC, 1)),
    "extended": dict(enumerate(EXTENDED, 1)),
    "nordic": dict(enumerate(EXTENDED, 1)) | NORDIC,
    "none": {},
}
