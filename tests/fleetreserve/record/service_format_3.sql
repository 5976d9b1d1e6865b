-- The record that commit 304b4a3 wrote with three emulated OCPP chargers, a standing and a submitted bid,
-- an operator's target for cp1 and cp3 out of service. Dumped by sqlite3, and not edited.
PRAGMA application_id = 1181504101;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE chain (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, body TEXT NOT NULL, hash TEXT NOT NULL
    );
INSERT INTO "chain" VALUES(1,1797865898000,'begin','{"first_tick":1,"unchained_until_ms":null}','1c0b47d9eac7ae6849f13e3dbfaa50e292f5d0dc033d7c1b4b6aac921b34ecc1');
INSERT INTO "chain" VALUES(2,1797865898000,'ticks','{"first":1,"last":1,"sha256":"a69f7e3db0a86fb0eb0129b929eeda2aea6de6db071aa2364ce963c8eb8d288a"}','4cb5bf470b518a6d6cb7e23326582bcaf1b623458cb4c9a9f5d903324e3ed911');
INSERT INTO "chain" VALUES(3,1797865898000,'origin','{"provider":null,"unit":null,"meter":"replay of grid.csv","area":null,"recorded_by":"fleetreserve 0.1.0","product":"fcr-ce"}','464ade93207393f627e474e7900cded1d27515033311f7bb3287cc707c30cbaa');
INSERT INTO "chain" VALUES(4,1797865898000,'sold','{"product":"fcr-ce","held":[4.0,4.0,0.0,0.0],"held_until_ms":1797879600000,"carried":[0.0,0.0,0.0,0.0],"stopped":false,"added":[],"dropped":[]}','6ad75f3ff61b3c8bcfc73882d656fe011ce9b8702cdd0d86f6da8494e2c0ab96');
INSERT INTO "chain" VALUES(5,1797865899001,'ticks','{"first":2,"last":3,"sha256":"59ac63c3a586dbf51f0a07c89642cf847a3a27616661ef3ca59c49ccb70f596e"}','6f7e1bb2e491245da74e4a925dc25ca20f7c6bed1552486eb7682f564313caf3');
INSERT INTO "chain" VALUES(6,1797865900074,'sold','{"product":"fcr-ce","held":[4.0,4.0,0.0,0.0],"held_until_ms":1797879600000,"carried":[4.0,4.0,0.0,0.0],"stopped":false,"added":[["submitted",1797926400000,1797940800000,7.0,7.0,0.0,0.0]],"dropped":[]}','a4f43c8f5ef1440c2bd0c776ff8b188f188075f75ae6aa613148d6b6bdd40b85');
INSERT INTO "chain" VALUES(7,1797865901001,'ticks','{"first":4,"last":10,"sha256":"a0b3b39429cf71144ac1875a652b2b92dcfaef03a90e90f06fa4285ae81c9820"}','4c58577d20f09e76453cec2ecc67da3ed328530dfb40dbda10544415288f98f1');
INSERT INTO "chain" VALUES(8,1797865908001,'sold','{"product":"fcr-ce","held":[4.0,4.0,0.0,0.0],"held_until_ms":1797879600000,"carried":[0.0,0.0,0.0,0.0],"stopped":true,"added":[],"dropped":[]}','45ce77e0648c08d449bffd6fe1b18c3275b1ad385e7d33a9d57b664cc4d747f9');
CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL
    );
INSERT INTO "events" VALUES(1,1797865897249,'start','fcr-ce','{"injected":false}');
INSERT INTO "events" VALUES(2,1797865898013,'meter','1-trace','{"health":"ok"}');
INSERT INTO "events" VALUES(3,1797865898013,'bid','','{"up_kw":4.0,"down_kw":4.0}');
INSERT INTO "events" VALUES(4,1797865898013,'charger','cp1','{"connector":1,"state":"active","reason":null,"advice":null}');
INSERT INTO "events" VALUES(5,1797865898013,'charger','cp2','{"connector":1,"state":"active","reason":null,"advice":null}');
INSERT INTO "events" VALUES(6,1797865898013,'charger','cp3','{"connector":1,"state":"active","reason":null,"advice":null}');
INSERT INTO "events" VALUES(7,1797865900074,'audit','submit-bids','{"who":"root (http 127.0.0.1)","message":"submitted 7 kW up and 7 kW down from 2026-12-22T08:00:00Z to 2026-12-22T12:00:00Z","bids":[["2026-12-22T08:00:00Z","2026-12-22T12:00:00Z",7.0,7.0,null]]}');
INSERT INTO "events" VALUES(8,1797865902777,'audit','set-vehicle','{"who":"root (http 127.0.0.1)","message":"cp1 connector 1: departure 2026-12-22T06:00:00Z, target 90%","charger":"cp1","connector":1,"departure":"2026-12-22T06:00:00Z","target_soc":0.9,"charge_now":false}');
INSERT INTO "events" VALUES(9,1797865905199,'audit','out-of-service','{"who":"root (http 127.0.0.1)","message":"cp3 is out of service","charger":"cp3","connector":null}');
INSERT INTO "events" VALUES(10,1797865907804,'stop','','{}');
CREATE TABLE gaps (
        gateway TEXT NOT NULL, utc_ms INTEGER NOT NULL, tick_id INTEGER NOT NULL,
        PRIMARY KEY (gateway, utc_ms, tick_id)
    ) WITHOUT ROWID;
CREATE TABLE rosters (id INTEGER PRIMARY KEY, connectors TEXT NOT NULL);
INSERT INTO "rosters" VALUES(1,'[["cp1",1],["cp2",1],["cp3",1]]');
CREATE TABLE samples (tick_id INTEGER PRIMARY KEY, roster_id INTEGER NOT NULL, data BLOB NOT NULL);
INSERT INTO "samples" VALUES(1,1,X'785E6360C00E222222989898E072000ED9010F');
INSERT INTO "samples" VALUES(2,1,X'785E6338C10007531918A4619C888808262626B814003EC80287');
INSERT INTO "samples" VALUES(3,1,X'785E636040022710EC888808262626381F00232901D7');
INSERT INTO "samples" VALUES(4,1,X'785E6338C18015444444303131C1A5002C8901D7');
INSERT INTO "samples" VALUES(5,1,X'785E636040022710EC888808262626381F00232901D7');
INSERT INTO "samples" VALUES(6,1,X'785E6360C00E222222989898E072000ED9010F');
INSERT INTO "samples" VALUES(7,1,X'785E6360C00E222222989898E072000ED9010F');
INSERT INTO "samples" VALUES(8,1,X'785E3BC1801D444444303131C1E5002D5101D7');
INSERT INTO "samples" VALUES(9,1,X'785E636040801348EC88880826262698001B0023F701DD');
INSERT INTO "samples" VALUES(10,1,X'785E3BC1801D444444303131C1E4D8002D5701DD');
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('ocpp/cp1','{"vendor":"fleetreserve","model":"emulator","firmware":"","serial":"","connectors":1}');
INSERT INTO "state" VALUES('failsafe/cp1/1','{"fallback_kw":11.0,"loan_s":15}');
INSERT INTO "state" VALUES('ocpp/cp1/1','{"transaction":"ddb7a862-94cd-442b-b7af-862e81ecc25e","start":[],"began":[1797865897.5438383,1797865897.537]}');
INSERT INTO "state" VALUES('id-tags/key','"1ef588ce3ad76cdbc497a2ed784274cfe312def3098e6586ea719ce4914ab5a8"');
INSERT INTO "state" VALUES('ocpp/cp3','{"vendor":"fleetreserve","model":"emulator","firmware":"","serial":"","connectors":1}');
INSERT INTO "state" VALUES('failsafe/cp3/1','{"fallback_kw":11.0,"loan_s":15}');
INSERT INTO "state" VALUES('ocpp/cp3/1','{"transaction":"c9e4862e-b654-4ae5-8e73-7e23aef51ae2","start":[],"began":[1797865897.7277138,1797865897.721]}');
INSERT INTO "state" VALUES('ocpp/cp2','{"vendor":"fleetreserve","model":"emulator","firmware":"","serial":"","connectors":1}');
INSERT INTO "state" VALUES('failsafe/cp2/1','{"fallback_kw":11.0,"loan_s":15}');
INSERT INTO "state" VALUES('ocpp/cp2/1','{"transaction":"b9ab1e9d-43f9-46e6-a297-09f33ad1f64a","start":[],"began":[1797865897.7736,1797865897.772]}');
INSERT INTO "state" VALUES('id-tags/shared','["1936d759c6aa82cca1e0b798"]');
INSERT INTO "state" VALUES('operations/bids','{"product":"fcr-ce","bids":[{"up_kw":7.0,"down_kw":7.0,"start_utc_s":1797926400.0,"end_utc_s":1797940800.0,"baseline_kw":null,"fleet_soc":null,"fcr_d_up_kw":0.0,"fcr_d_down_kw":0.0}],"fcr_d_up":[],"fcr_d_down":[]}');
INSERT INTO "state" VALUES('ocpp-learnt/cp1','{"version":"","form":null,"form_is_settled":false,"current":"DC","refuses_phases":false,"ignores_curves":false,"rate_limit_s":0.0,"clock_behind_s":0.0,"starts_remotely":null,"outlasted_pause_s":7.0,"ended_after_pause_s":null}');
INSERT INTO "state" VALUES('operations/out-of-service','[["cp3",null]]');
INSERT INTO "state" VALUES('session/cp3/1','{"id":1797865897,"arrival_utc_s":1797865897.7279336,"arrival_seen":false,"last_seen":{"utc_s":1797865907.8044302,"soc":0.60001,"register_kwh":0.000352,"metered_kwh":0.000352,"gained_kwh":0.0,"grid_kwh":0.0,"peak_kw":0.0},"identity":["ocpp","c9e4862e-b654-4ae5-8e73-7e23aef51ae2",true],"reported":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0},"override":{"charge_now":false},"request_from_kwh":0.0,"phases_seen":0,"outside":{},"outside_from_kwh":0.0,"given_soc":null,"assumed_soc":null,"driver":null,"expected":{"kept_share":1.0,"first_kwh":0.0,"resume_s":0.0,"stay_s":0.0,"room_share":1.0},"unusual":false,"finished":true}');
INSERT INTO "state" VALUES('ocpp-learnt/cp3','{"version":"","form":null,"form_is_settled":false,"current":"DC","refuses_phases":false,"ignores_curves":false,"rate_limit_s":0.0,"clock_behind_s":0.0,"starts_remotely":null,"outlasted_pause_s":9.8,"ended_after_pause_s":null}');
INSERT INTO "state" VALUES('session/cp2/1','{"id":1797865897,"arrival_utc_s":1797865897.7738361,"arrival_seen":false,"last_seen":{"utc_s":1797865907.8049731,"soc":0.60001,"register_kwh":0.000337,"metered_kwh":0.000337,"gained_kwh":0.00010077201875028551,"grid_kwh":0.00011196890972253946,"peak_kw":0.2},"identity":["ocpp","b9ab1e9d-43f9-46e6-a297-09f33ad1f64a",true],"reported":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0},"override":{"charge_now":false},"request_from_kwh":0.0,"phases_seen":0,"outside":{},"outside_from_kwh":0.0,"given_soc":null,"assumed_soc":null,"driver":null,"expected":{"kept_share":1.0,"first_kwh":0.0,"resume_s":0.0,"stay_s":0.0,"room_share":1.0},"unusual":false,"finished":true}');
INSERT INTO "state" VALUES('ocpp-learnt/cp2','{"version":"","form":null,"form_is_settled":false,"current":"DC","refuses_phases":false,"ignores_curves":false,"rate_limit_s":0.0,"clock_behind_s":0.0,"starts_remotely":null,"outlasted_pause_s":5.8,"ended_after_pause_s":null}');
INSERT INTO "state" VALUES('session/cp1/1','{"id":1797865897,"arrival_utc_s":1797865897.5441132,"arrival_seen":false,"last_seen":{"utc_s":1797865907.805217,"soc":0.60002,"register_kwh":0.001072,"metered_kwh":0.001072,"gained_kwh":0.0018162470504181928,"grid_kwh":0.0020180522782424362,"peak_kw":7.0614989999999995},"identity":["ocpp","ddb7a862-94cd-442b-b7af-862e81ecc25e",true],"reported":{"max_charge_kw":11.0,"max_discharge_kw":11.0,"min_discharge_kw":0},"override":{"departure_utc_s":1797919200.0,"target_soc":0.9,"charge_now":false},"request_from_kwh":0.0,"phases_seen":0,"outside":{},"outside_from_kwh":0.0,"given_soc":null,"assumed_soc":null,"driver":null,"expected":{"kept_share":1.0,"first_kwh":0.0,"resume_s":0.0,"stay_s":0.0,"room_share":1.0},"unusual":false,"finished":true}');
CREATE TABLE stays (
        charger TEXT NOT NULL, connector INTEGER NOT NULL, plug_in_ms INTEGER NOT NULL,
        seen_ms INTEGER NOT NULL, ended INTEGER NOT NULL, energy_kwh REAL NOT NULL, max_charge_kw REAL, driver TEXT, stated_ms INTEGER, peak_kw REAL, finished INTEGER, had_soc INTEGER, seen_whole INTEGER,
        PRIMARY KEY (charger, connector, plug_in_ms)
    );
INSERT INTO "stays" VALUES('cp3',1,1797865897728,1797865907804,0,0.0,11.0,NULL,1797921000000,0.0,1,1,0);
INSERT INTO "stays" VALUES('cp2',1,1797865897774,1797865907805,0,0.0,11.0,NULL,1797921000000,0.2,1,1,0);
INSERT INTO "stays" VALUES('cp1',1,1797865897544,1797865907805,0,0.002,11.0,NULL,1797919200000,7.061,1,1,0);
CREATE TABLE ticks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        frequency_hz REAL, bid_up_kw REAL, bid_down_kw REAL, baseline_kw REAL, power_kw REAL,
        signal REAL, injected INTEGER, available INTEGER, p_reg_kw REAL, shortfall_kw REAL,
        available_up_kw REAL, available_down_kw REAL, alert INTEGER, gateways_missing INTEGER
    , fcr_d_up_kw REAL, fcr_d_down_kw REAL, nem_kw REAL, fcr_d_up_nem_kw REAL, fcr_d_down_nem_kw REAL, nem INTEGER, fcr_d_up_nem INTEGER, fcr_d_down_nem INTEGER, aem INTEGER, fcr_d_up_aem INTEGER, fcr_d_down_aem INTEGER, reservoir_up_kwh REAL, reservoir_down_kwh REAL, declared_kw REAL, declared_ms INTEGER, emulated INTEGER, fcr_d_up_p_reg_kw REAL, fcr_d_down_p_reg_kw REAL);
INSERT INTO "ticks" VALUES(1,1797865898000,50.0,4.0,4.0,0.0,0.0,NULL,0,1,0.0,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(2,1797865899001,50.01,4.0,4.0,0.0,7.061,NULL,0,1,0.2,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(3,1797865900009,50.0,4.0,4.0,0.0,0.2,NULL,0,1,0.0,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(4,1797865901001,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(5,1797865902008,50.0,4.0,4.0,0.0,0.2,NULL,0,1,0.0,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(6,1797865903000,50.0,4.0,4.0,0.0,0.0,NULL,0,1,0.0,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(7,1797865904000,50.0,4.0,4.0,0.0,0.0,NULL,0,1,0.0,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(8,1797865905004,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,33.0,33.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(9,1797865906000,50.0,4.0,4.0,0.0,0.2,NULL,0,1,0.0,0.0,22.0,22.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
INSERT INTO "ticks" VALUES(10,1797865907001,50.01,4.0,4.0,0.0,0.0,NULL,0,1,0.2,0.0,22.0,22.0,0,0,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,NULL,1,NULL,NULL);
CREATE INDEX ticks_by_time ON ticks (utc_ms);
CREATE INDEX events_by_time ON events (utc_ms);
CREATE INDEX stays_by_end ON stays (seen_ms);
CREATE INDEX chain_by_kind ON chain (kind);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('events',10);
INSERT INTO "sqlite_sequence" VALUES('ticks',10);
INSERT INTO "sqlite_sequence" VALUES('chain',8);
COMMIT;
