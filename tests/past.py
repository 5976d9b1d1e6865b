"""A record with the past of drivers who keep regular hours."""

from contextlib import closing

from fleetreserve.record import schema


def write_past(data_dir, chargers, utc_s, days=30, **changes):
    """On each day before `utc_s`, a car came to each charger at that time, for 20 kWh and 12 hours."""
    data_dir.mkdir(exist_ok=True)
    rows = []
    for name in chargers:
        for day in range(1, days + 1):
            came_ms = round((utc_s - day * 86400) * 1000)
            row = schema.SessionRow(name, 1, came_ms, came_ms + 12 * 3_600_000, True, 20.0, 11.0)
            rows.append(row._replace(**{"peak_kw": 11.0, "finished": True, "seen_whole": True} | changes))
    with closing(schema.open_for_writing(data_dir / schema.FILE_NAME)) as database, database:
        database.executemany(f"INSERT INTO stays VALUES ({', '.join('?' * len(rows[0]))})", rows)
