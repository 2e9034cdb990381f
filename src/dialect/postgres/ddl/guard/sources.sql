SELECT min(pg_describe_object(refclassid, refobjid, 0)) INTO refused
FROM pg_rewrite r JOIN pg_depend ON classid = r.tableoid AND objid = r.oid
JOIN pg_class c ON refclassid = c.tableoid AND refobjid = c.oid
WHERE ev_class = subject AND relnamespace <> home AND c.oid >= 16384;
