"""The HTTP side of the service: API, page, metrics and health."""
