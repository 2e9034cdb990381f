-- The relations of the schemas in `space`. Each row has: what, schema, name, kind, particulars.
member AS (
    SELECT classid, objid FROM pg_catalog.pg_depend WHERE deptype = 'e'
), serial AS (
    -- The defaults that name a sequence, or call a function that is not the server's own and so might use one.
    SELECT adrelid, adnum, refclassid = 'pg_catalog.pg_class'::pg_catalog.regclass AS is_sequence
    FROM pg_catalog.pg_attrdef d JOIN pg_catalog.pg_depend ON objid = d.oid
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
SELECT 'relation', s.name, c.relname::pg_catalog.text,
    CASE
        WHEN c.oid IN (
            SELECT objid FROM member WHERE classid = 'pg_catalog.pg_class'::pg_catalog.regclass
        ) THEN 'system'
        WHEN c.relkind = 'S' THEN 'sequence'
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
        'indexes', ARRAY(
            SELECT relname FROM pg_catalog.pg_index JOIN pg_catalog.pg_class i ON i.oid = indexrelid
            WHERE indrelid = c.oid ORDER BY 1
        ),
        'foreign_keys', ARRAY(
            SELECT pg_catalog.json_build_array(k.conname, t.relnamespace = c.relnamespace)
            FROM pg_catalog.pg_constraint k JOIN pg_catalog.pg_class t ON t.oid = k.confrelid
            WHERE k.conrelid = c.oid ORDER BY k.conname
        ),
        'has_sequence_default', c.oid IN (SELECT adrelid FROM serial WHERE is_sequence),
        'owner', CASE WHEN c.relkind = 'S' THEN (
            SELECT pg_catalog.min(t.relname::pg_catalog.text)
            FROM pg_catalog.pg_depend JOIN pg_catalog.pg_class t ON t.oid = refobjid
            WHERE classid = c.tableoid AND objid = c.oid AND refclassid = c.tableoid AND deptype IN ('a', 'i')
                AND t.relnamespace = c.relnamespace
        ) END,
        'sequence_oid', CASE WHEN c.relkind = 'S' THEN c.oid::pg_catalog.int8 END,
        'is_foreign', c.relkind = 'f',
        'has_children', c.relhassubclass OR c.relkind = 'p',
        'ancestors', l.ancestors
    ))::pg_catalog.text
FROM pg_catalog.pg_class c JOIN space s ON s.oid = c.relnamespace LEFT JOIN lineage l ON l.heir = c.oid
LEFT JOIN pg_catalog.pg_type r ON r.oid = c.reltype
CROSS JOIN LATERAL (
    SELECT pg_catalog.array_agg(attname ORDER BY attnum) AS columns,
        pg_catalog.json_object_agg(attname, atttypid::pg_catalog.int8) FILTER (WHERE atttypid >= 16384) AS types,
        pg_catalog.array_agg(attname ORDER BY attnum) FILTER (
            WHERE attidentity <> '' OR (atthasdef AND (attrelid, attnum) IN (SELECT adrelid, adnum FROM serial))
        ) AS serials
    FROM pg_catalog.pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
) a
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
