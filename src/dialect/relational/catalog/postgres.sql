-- One statement, so that all rows are of one moment: what, schema, name, kind, particulars.
WITH RECURSIVE space AS (
    SELECT oid, nspname::pg_catalog.text AS name FROM pg_catalog.pg_namespace
    WHERE nspname !~ '^pg_(toast|temp_)'
), member AS (
    SELECT classid, objid FROM pg_catalog.pg_depend WHERE deptype = 'e'
), serial AS (
    -- The defaults that name a sequence, or call a function that is not the server's own and so might use one.
    SELECT adrelid, adnum FROM pg_catalog.pg_attrdef d JOIN pg_catalog.pg_depend ON objid = d.oid
    WHERE classid = 'pg_catalog.pg_attrdef'::pg_catalog.regclass
        AND (refclassid = 'pg_catalog.pg_proc'::pg_catalog.regclass OR refobjid IN (
            SELECT oid FROM pg_catalog.pg_class WHERE relkind = 'S'
        ))
), descent (heir, ancestor) AS (
    SELECT inhrelid, inhparent FROM pg_catalog.pg_inherits
    UNION SELECT heir, inhparent FROM descent JOIN pg_catalog.pg_inherits ON inhrelid = ancestor
), lineage AS (
    SELECT heir, pg_catalog.json_agg(pg_catalog.json_build_array(s.name, c.relname) ORDER BY c.oid) AS ancestors
    FROM descent JOIN pg_catalog.pg_class c ON c.oid = ancestor JOIN space s ON s.oid = c.relnamespace
    GROUP BY heir
)
SELECT 'session', CURRENT_USER::pg_catalog.text, pg_catalog.current_database()::pg_catalog.text,
    pg_catalog.current_setting('server_encoding'), pg_catalog.pg_conf_load_time()::pg_catalog.text
UNION ALL
SELECT 'schema', name, '', CASE WHEN pg_catalog.has_schema_privilege(oid, 'USAGE') THEN 'usable' END, NULL
FROM space
UNION ALL
SELECT 'relation', s.name, c.relname::pg_catalog.text,
    CASE
        WHEN c.relkind = 'S' OR c.oid IN (
            SELECT objid FROM member WHERE classid = 'pg_catalog.pg_class'::pg_catalog.regclass
        ) THEN 'system'
        -- It shows such an account, or a backend role of it, the paths of the server's files.
        WHEN c.oid = 'pg_catalog.pg_settings'::pg_catalog.regclass
            AND pg_catalog.pg_has_role('pg_read_all_settings', 'MEMBER') THEN 'system'
        WHEN c.relkind = 'v' THEN 'view'
        ELSE 'table'
    END,
    pg_catalog.json_strip_nulls(pg_catalog.json_build_object(
        'columns', a.columns,
        'column_types', a.types,
        'serial_columns', a.serials,
        'row_types', CASE WHEN r.oid >= 16384 THEN ARRAY[r.oid, r.typarray]::pg_catalog.int8[] END,
        'keys', ARRAY(
            SELECT pg_catalog.json_build_array(k.conname, ARRAY(
                SELECT attname FROM pg_catalog.pg_attribute
                WHERE attrelid = c.oid AND attnum = ANY (k.conkey) ORDER BY attnum
            ))
            FROM pg_catalog.pg_constraint k JOIN pg_catalog.pg_index i ON i.indexrelid = k.conindid
            WHERE k.conrelid = c.oid AND k.contype IN ('p', 'u') AND NOT i.indisexclusion ORDER BY k.conname
        ),
        'primary_key', ARRAY(
            SELECT attname FROM pg_catalog.pg_constraint JOIN pg_catalog.pg_attribute ON attrelid = conrelid
            WHERE conrelid = c.oid AND contype = 'p' AND attnum = ANY (conkey) ORDER BY attnum
        ),
        'has_children', c.relhassubclass OR c.relkind = 'p',
        'ancestors', l.ancestors
    ))::pg_catalog.text
FROM pg_catalog.pg_class c JOIN space s ON s.oid = c.relnamespace LEFT JOIN lineage l ON l.heir = c.oid
LEFT JOIN pg_catalog.pg_type r ON r.oid = c.reltype
CROSS JOIN LATERAL (
    SELECT pg_catalog.array_agg(attname ORDER BY attnum) AS columns,
        pg_catalog.json_object_agg(attname, atttypid::pg_catalog.int8) FILTER (WHERE atttypid >= 16384) AS types,
        pg_catalog.array_agg(attname ORDER BY attnum) FILTER (
            WHERE attidentity <> '' OR (atthasdef AND (attrelid, attnum) IN (TABLE serial))
        ) AS serials
    FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) a
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
UNION ALL
SELECT DISTINCT 'function', s.name, p.proname::pg_catalog.text,
    -- What the server itself ships has numbers below 16384.
    CASE WHEN p.oid < 16384 OR p.oid IN (
        SELECT objid FROM member WHERE classid = 'pg_catalog.pg_proc'::pg_catalog.regclass
    ) THEN 'stock' END,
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
