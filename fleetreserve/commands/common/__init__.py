"""What several commands share: options, output and the client of a running service."""
