-- Follows relations.sql in one statement, so that all rows are of one moment.
UNION ALL
SELECT 'session', CURRENT_USER::pg_catalog.text, pg_catalog.current_database()::pg_catalog.text,
    pg_catalog.current_setting('server_encoding'), pg_catalog.pg_conf_load_time()::pg_catalog.text
UNION ALL
SELECT 'schema', name, '', CASE WHEN pg_catalog.has_schema_privilege(oid, 'USAGE') THEN 'usable' END, NULL
FROM space
UNION ALL
SELECT DISTINCT 'function', s.name, p.proname::pg_catalog.text,
    -- What the server itself ships has numbers below 16384.
    CASE
        WHEN p.oid < 16384 AND p.oid IN (SELECT oprcode::pg_catalog.oid FROM pg_catalog.pg_operator WHERE oid < 16384)
            THEN 'operator'
        WHEN p.oid < 16384 OR p.oid IN (
            SELECT objid FROM member WHERE classid = 'pg_catalog.pg_proc'::pg_catalog.regclass
        ) THEN 'stock'
    END,
    CASE
        WHEN t.typtype IN ('c', 'd') OR t.typname IN ('anyelement', 'anynonarray', 'anycompatible', 'anycompatiblenonarray')
            THEN NULL
        WHEN p.proargmodes && '{o,b,t}' THEN pg_catalog.array_to_json(ARRAY(
            SELECT COALESCE(p.proargnames[i], '') FROM pg_catalog.generate_subscripts(p.proargmodes, 1) i
            WHERE p.proargmodes[i] IN ('o', 'b', 't') ORDER BY i
        ))::pg_catalog.text
        WHEN t.typname <> 'record' THEN '[]'
    END
FROM pg_catalog.pg_proc p JOIN space s ON s.oid = p.pronamespace JOIN pg_catalog.pg_type t ON t.oid = p.prorettype
UNION ALL
SELECT DISTINCT CASE p.prokind WHEN 'f' THEN 'function of a row' ELSE 'aggregate of rows' END,
    s.name, p.proname::pg_catalog.text, NULL, NULL
FROM pg_catalog.pg_proc p JOIN space s ON s.oid = p.pronamespace
JOIN pg_catalog.pg_type t ON t.oid = CASE WHEN p.pronargs = 1 AND p.provariadic <> 0 THEN p.provariadic ELSE p.proargtypes[0] END
WHERE p.pronargs - p.pronargdefaults <= 1
    AND (p.prokind = 'f' OR p.oid IN (SELECT aggfnoid FROM pg_catalog.pg_aggregate WHERE aggkind = 'n'))
    AND (t.typtype IN ('c', 'd') OR t.typname ~ '^(record|any|anyelement|anynonarray|anycompatible|anycompatiblenonarray)$')
UNION ALL
SELECT DISTINCT 'operator', s.name, o.oprname::pg_catalog.text, NULL, NULL
FROM pg_catalog.pg_operator o JOIN space s ON s.oid = o.oprnamespace
WHERE o.oid >= 16384
    AND o.oid NOT IN (SELECT objid FROM member WHERE classid = 'pg_catalog.pg_operator'::pg_catalog.regclass)
UNION ALL
SELECT 'type', s.name, t.typname::pg_catalog.text, t.typtype::pg_catalog.text,
    pg_catalog.to_json(ARRAY[t.oid, t.typarray]::pg_catalog.int8[])::pg_catalog.text
FROM pg_catalog.pg_type t JOIN space s ON s.oid = t.typnamespace
WHERE t.oid >= 16384 AND t.oid NOT IN (SELECT typarray FROM pg_catalog.pg_type)
    AND t.typrelid NOT IN (SELECT oid FROM pg_catalog.pg_class WHERE relkind <> 'c')
UNION ALL
SELECT DISTINCT 'operator class', s.name, o.opcname::pg_catalog.text, NULL, NULL
FROM pg_catalog.pg_opclass o JOIN space s ON s.oid = o.opcnamespace
WHERE o.oid < 16384 OR o.oid IN (SELECT objid FROM member WHERE classid = o.tableoid)
