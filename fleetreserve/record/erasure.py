"""Removes a person from the record's files. Ticks and the hash chain name nobody, and stay as they are."""

import sqlite3

_PERSONAL_TABLES = ("stays", "stints", "shares", "events", "state")
# Each try waits 5 s for those who are reading the log.
_CHECKPOINT_TRIES = 6


def forget_vehicle(database: sqlite3.Connection, vehicle_id: str, stand_in: str) -> None:
    """Its sessions and earnings go to an id that names nobody, so that every total stays as it was."""
    names = (stand_in, vehicle_id)
    database.execute("UPDATE stays SET vehicle_id = ?, driver = NULL WHERE vehicle_id = ?", names)
    for table in ("stints", "shares"):
        database.execute(f"UPDATE {table} SET vehicle = ? WHERE vehicle = ?", names)


def scrub(database: sqlite3.Connection) -> None:
    """Leaves no copy of a deleted row in the database or in its log.

    `secure_delete` wipes what is freed, but not the copies that stay behind within a page when rows move to
    another. So the tables are emptied and filled again. VACUUM would do that to gigabytes of samples too.
    """
    with database:
        database.execute("BEGIN")
        for table in _PERSONAL_TABLES:
            database.execute(f"CREATE TEMP TABLE kept AS SELECT * FROM {table}")
            database.execute(f"DELETE FROM {table}")
            database.execute(f"INSERT INTO {table} SELECT * FROM temp.kept")
            database.execute("DROP TABLE temp.kept")
    for _ in range(_CHECKPOINT_TRIES):
        busy, _, _ = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        if not busy:
            return
    raise sqlite3.OperationalError("a reader keeps the log from being emptied")
