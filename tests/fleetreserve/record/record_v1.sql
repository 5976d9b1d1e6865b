-- A record as format 1 wrote it. Never edit this: every later release must open it.
PRAGMA application_id = 1181504101;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,1750075200000,'note','','{"text":"hello"}');
CREATE TABLE gaps (
        gateway TEXT NOT NULL, utc_ms INTEGER NOT NULL, tick_id INTEGER NOT NULL,
        PRIMARY KEY (gateway, utc_ms, tick_id)
    ) WITHOUT ROWID;
CREATE TABLE rosters (id INTEGER PRIMARY KEY, connectors TEXT NOT NULL);
INSERT INTO "rosters" VALUES(1,'[["c0",1]]');
CREATE TABLE samples (tick_id INTEGER PRIMARY KEY, roster_id INTEGER NOT NULL, data BLOB NOT NULL);
INSERT INTO "samples" VALUES(1,1,X'785EAB78F3FF3F0310EC6102120029D40421');
INSERT INTO "samples" VALUES(2,1,X'785EAB78F3FF7F0510EF616260600000425F0783');
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('kept','{"a":1}');
CREATE TABLE stays (
        charger TEXT NOT NULL, connector INTEGER NOT NULL, plug_in_ms INTEGER NOT NULL,
        seen_ms INTEGER NOT NULL, ended INTEGER NOT NULL, energy_kwh REAL NOT NULL, max_charge_kw REAL,
        PRIMARY KEY (charger, connector, plug_in_ms)
    );
INSERT INTO "stays" VALUES('c0',1,1750075200000,1750075200000,0,0.0,11.0);
CREATE TABLE ticks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        frequency_hz REAL, bid_up_kw REAL, bid_down_kw REAL, baseline_kw REAL, power_kw REAL,
        signal REAL, injected INTEGER, available INTEGER, p_reg_kw REAL, shortfall_kw REAL,
        available_up_kw REAL, available_down_kw REAL, alert INTEGER, gateways_missing INTEGER
    );
INSERT INTO "ticks" VALUES(1,1750075200000,49.9,10.0,10.0,0.0,0.0,NULL,0,1,-5.0,0.0,11.0,11.0,0,0);
INSERT INTO "ticks" VALUES(2,1750075201000,49.9,10.0,10.0,0.0,-5.0,NULL,0,1,-5.0,0.0,11.0,11.0,0,0);
CREATE INDEX ticks_by_time ON ticks (utc_ms);
CREATE INDEX events_by_time ON events (utc_ms);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('ticks',2);
INSERT INTO "sqlite_sequence" VALUES('events',1);
COMMIT;
