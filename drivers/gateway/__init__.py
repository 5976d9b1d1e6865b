"""Gateways as the controller sees them, and the messages between the two. See docs/gateways.md."""
