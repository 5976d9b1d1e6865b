-- The record that commit 276a554 wrote with three emulated OCPP chargers, a standing and a submitted bid,
-- an operator's target for cp1 and cp3 out of service. Dumped by sqlite3, and not edited.
PRAGMA application_id = 1181504101;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,1797865873768,'start','fcr-ce','{"injected":false}');
INSERT INTO "events" VALUES(2,1797865874003,'meter','1-trace','{"health":"ok"}');
INSERT INTO "events" VALUES(3,1797865874003,'bid','','{"up_kw":4.0,"down_kw":4.0}');
INSERT INTO "events" VALUES(4,1797865875005,'charger','cp1','{"connector":1,"state":"active"}');
INSERT INTO "events" VALUES(5,1797865875005,'charger','cp2','{"connector":1,"state":"active"}');
INSERT INTO "events" VALUES(6,1797865875005,'charger','cp3','{"connector":1,"state":"active"}');
INSERT INTO "events" VALUES(7,1797865878166,'audit','submit-bids','{"who":"root (http 127.0.0.1)","message":"submitted 7 kW up and 7 kW down from 2026-12-22T08:00:00Z to 2026-12-22T12:00:00Z","bids":[["2026-12-22T08:00:00Z","2026-12-22T12:00:00Z",7.0,7.0,null]]}');
INSERT INTO "events" VALUES(8,1797865881612,'audit','set-vehicle','{"who":"root (http 127.0.0.1)","message":"cp1 connector 1: departure 2026-12-22T06:00:00Z, target 90%","charger":"cp1","connector":1,"departure":"2026-12-22T06:00:00Z","target_soc":0.9,"charge_now":false}');
INSERT INTO "events" VALUES(9,1797865884587,'audit','out-of-service','{"who":"root (http 127.0.0.1)","message":"cp3 is out of service","charger":"cp3","connector":null}');
INSERT INTO "events" VALUES(10,1797865887613,'stop','','{}');
CREATE TABLE gaps (
        gateway TEXT NOT NULL, utc_ms INTEGER NOT NULL, tick_id INTEGER NOT NULL,
        PRIMARY KEY (gateway, utc_ms, tick_id)
    ) WITHOUT ROWID;
CREATE TABLE rosters (id INTEGER PRIMARY KEY, connectors TEXT NOT NULL);
INSERT INTO "rosters" VALUES(1,'[["cp1",1],["cp2",1],["cp3",1]]');
CREATE TABLE samples (tick_id INTEGER PRIMARY KEY, roster_id INTEGER NOT NULL, data BLOB NOT NULL);
INSERT INTO "samples" VALUES(1,1,X'785E636080828686061893018DCDC4C404004CB30487');
INSERT INTO "samples" VALUES(2,1,X'785E3BC1801D444444303131C1E5002D5101D7');
INSERT INTO "samples" VALUES(3,1,X'785E63604080A94F9E716AA840F81111114C4C4C70390053B603C3');
INSERT INTO "samples" VALUES(4,1,X'785E3BC1801D444444303131C1E5002D5101D7');
INSERT INTO "samples" VALUES(5,1,X'785E636040801348EC888808262626B8000023F101D7');
INSERT INTO "samples" VALUES(6,1,X'785E6360C00E222222989898E072000ED9010F');
INSERT INTO "samples" VALUES(7,1,X'785E6360C00E222222989898E072000ED9010F');
INSERT INTO "samples" VALUES(8,1,X'785E3BC1801D444444303131C1E5002D5101D7');
INSERT INTO "samples" VALUES(9,1,X'785E636040801348EC888808262626B8000023F101D7');
INSERT INTO "samples" VALUES(10,1,X'785E3BC1801D444444303131C1E5002D5101D7');
INSERT INTO "samples" VALUES(11,1,X'785E3BC180002790D81111114C4C4C7001004269029F');
INSERT INTO "samples" VALUES(12,1,X'785E3BC180002790D81111114C4C4C30013600426F02A5');
INSERT INTO "samples" VALUES(13,1,X'785E3BC180002790D81111114C4C4C30013600426F02A5');
INSERT INTO "samples" VALUES(14,1,X'785E3BC180002790D81111114C4C4C30013600426F02A5');
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('ocpp/cp3','{"vendor":"fleetreserve","model":"emulator","firmware":"","connectors":1}');
INSERT INTO "state" VALUES('ocpp/cp3/1','{"transaction":"a77f9766-99b1-48c7-8cb5-6931b6aeadcb","start":[],"vehicle":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0}}');
INSERT INTO "state" VALUES('ocpp/cp2','{"vendor":"fleetreserve","model":"emulator","firmware":"","connectors":1}');
INSERT INTO "state" VALUES('ocpp/cp2/1','{"transaction":"9dbc343f-ef35-4957-866f-a9f2f36fef2c","start":[],"vehicle":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0}}');
INSERT INTO "state" VALUES('ocpp/cp1','{"vendor":"fleetreserve","model":"emulator","firmware":"","connectors":1}');
INSERT INTO "state" VALUES('ocpp/cp1/1','{"transaction":"0b619fad-827e-41b1-8a2b-acaee35715a3","start":[],"vehicle":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0}}');
INSERT INTO "state" VALUES('operations/bids','{"product":"fcr-ce","bids":[{"up_kw":7.0,"down_kw":7.0,"start_utc_s":1797926400.0,"end_utc_s":1797940800.0,"baseline_kw":null}]}');
INSERT INTO "state" VALUES('operations/needs','[["cp1",1,{"departure_utc_s":1797919200.0,"target_soc":0.9,"charge_now":false},1797865881.6622996,0.60001]]');
INSERT INTO "state" VALUES('operations/out-of-service','[["cp3",null]]');
CREATE TABLE stays (
        charger TEXT NOT NULL, connector INTEGER NOT NULL, plug_in_ms INTEGER NOT NULL,
        seen_ms INTEGER NOT NULL, ended INTEGER NOT NULL, energy_kwh REAL NOT NULL, max_charge_kw REAL,
        PRIMARY KEY (charger, connector, plug_in_ms)
    );
INSERT INTO "stays" VALUES('cp1',1,1797865875001,1797865875001,0,0.0,11.0);
INSERT INTO "stays" VALUES('cp2',1,1797865875001,1797865875001,0,0.0,11.0);
INSERT INTO "stays" VALUES('cp3',1,1797865875001,1797865875001,0,0.0,11.0);
CREATE TABLE ticks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        frequency_hz REAL, bid_up_kw REAL, bid_down_kw REAL, baseline_kw REAL, power_kw REAL,
        signal REAL, injected INTEGER, available INTEGER, p_reg_kw REAL, shortfall_kw REAL,
        available_up_kw REAL, available_down_kw REAL, alert INTEGER, gateways_missing INTEGER
    );
INSERT INTO "ticks" VALUES(1,1797865874001,50.0,4.0,4.0,0.0,NULL,NULL,0,1,0.0,0.0,0.0,0.0,0,0);
INSERT INTO "ticks" VALUES(2,1797865875001,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(3,1797865876004,50.0,4.0,4.0,0.0,22.367,NULL,0,1,0.0,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(4,1797865877001,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(5,1797865878166,50.0,4.0,4.0,0.0,0.2,NULL,0,1,0.0,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(6,1797865879000,50.0,4.0,4.0,0.0,0.0,NULL,0,1,0.0,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(7,1797865880004,50.0,4.0,4.0,0.0,0.0,NULL,0,1,0.0,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(8,1797865881008,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(9,1797865882002,50.0,4.0,4.0,0.0,0.2,NULL,0,1,0.0,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(10,1797865883004,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(11,1797865884000,50.01,4.0,4.0,0.0,0.2,NULL,0,1,0.2,0.0,33.0,33.0,0,0);
INSERT INTO "ticks" VALUES(12,1797865885001,50.01,4.0,4.0,0.0,0.2,NULL,0,1,0.2,0.0,22.0,22.0,0,0);
INSERT INTO "ticks" VALUES(13,1797865886000,50.01,4.0,4.0,0.0,0.2,NULL,0,1,0.2,0.0,22.0,22.0,0,0);
INSERT INTO "ticks" VALUES(14,1797865887010,50.01,4.0,4.0,0.0,0.2,NULL,0,1,0.2,0.0,22.0,22.0,0,0);
CREATE INDEX ticks_by_time ON ticks (utc_ms);
CREATE INDEX events_by_time ON events (utc_ms);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',10);
INSERT INTO "sqlite_sequence" VALUES('ticks',14);
COMMIT;
