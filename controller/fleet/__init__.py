"""The connectors, their sessions, and the doors through which they are written."""
