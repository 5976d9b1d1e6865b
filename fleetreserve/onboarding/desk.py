"""Until the wiring names `live`."""

from fleetreserve.onboarding.live import LiveOnboarding

Desk = LiveOnboarding
