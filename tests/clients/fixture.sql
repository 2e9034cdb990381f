-- One client's database, :db. Its tests may use what is under :db.own, and never :db.secret.
CREATE DATABASE :db;
CREATE TIMESERIES :db.own.typed.b BOOLEAN;
CREATE TIMESERIES :db.own.typed.i INT32;
CREATE TIMESERIES :db.own.typed.l INT64;
CREATE TIMESERIES :db.own.typed.f FLOAT;
CREATE TIMESERIES :db.own.typed.d DOUBLE;
CREATE TIMESERIES :db.own.typed.t TEXT;
CREATE TIMESERIES :db.own.paged.n INT32;
CREATE TIMESERIES :db.own.copied.n INT32;
CREATE TIMESERIES :db.own.copied.t TEXT;
INSERT INTO :db.own.paged(time, n) VALUES :rows;
INSERT INTO :db.secret(time, s) VALUES (1, 1);
