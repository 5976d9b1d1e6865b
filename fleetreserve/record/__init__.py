"""The record: a versioned SQLite file in the data folder. Its format is in docs/record.md."""
