-- Two plants, and a user who may read one of them. The script removes what it creates.
--
--   PGPASSWORD=root psql -h 127.0.0.1 -p 5667 -U root -f examples/tour.sql
\set ON_ERROR_STOP on

CREATE DATABASE root.example;
INSERT INTO root.example.south.boiler(time, temperature) VALUES ('2024-03-04 12:00', 61.5);
COPY "root.example.north.boiler" FROM STDIN (FORMAT csv, HEADER);
time,temperature,running
2024-03-04 12:00,80.5,true
2024-03-04 12:01,81.5,false
\.
CREATE USER example_user 'example_pass';
GRANT USER example_user PRIVILEGES READ_TIMESERIES ON root.example.north.**;

\connect -reuse-previous=on "user=example_user password=example_pass"
\dt
\d "root.example"."north.boiler"
SELECT temperature FROM root.example.north.*;
SELECT * FROM "root.example"."north.boiler" ORDER BY time DESC LIMIT 1;

\set ON_ERROR_STOP off
SELECT temperature FROM root.example.south.boiler;
\echo refused: :SQLSTATE
\set ON_ERROR_STOP on

\connect -reuse-previous=on "user=root password=root"
DROP USER example_user;
DELETE DATABASE root.example;
