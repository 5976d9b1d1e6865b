"""What an operator may change while the service runs."""
