SELECT min('the function ' || p.oid::regproc::text) INTO refused
FROM (
    SELECT adbin::text FROM pg_attrdef WHERE adrelid = subject
    UNION ALL SELECT conbin::text FROM pg_constraint WHERE conrelid = subject
    UNION ALL SELECT concat(indexprs, indpred) FROM pg_index WHERE indrelid = subject
) stored (tree), regexp_matches(tree, ':(?:op)?funcid (\d+) [^{]*(\{CONST)?', 'g') AS found (call)
JOIN pg_proc p ON p.oid = call[1]::oid
WHERE NOT (
    ARRAY[proname::text, (SELECT nspname FROM pg_namespace WHERE oid = pronamespace) || '.' || proname] && configured
    OR (p.oid < 16384 OR EXISTS (SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e'))
    AND (
        proname = ANY (built_in) AND proname <> 'lastval'
        OR proname = 'nextval' AND call[2] IS NOT NULL
        OR p.oid IN (SELECT oprcode::oid FROM pg_operator UNION ALL SELECT castfunc FROM pg_cast)
    )
);
SELECT coalesce(refused, min(pg_describe_object(refclassid, refobjid, 0))) INTO refused
FROM (
    SELECT tableoid, oid FROM pg_attrdef WHERE adrelid = subject
    UNION ALL SELECT tableoid, oid FROM pg_constraint WHERE conrelid = subject
) stored (class, id)
JOIN pg_depend ON classid = class AND objid = id
JOIN pg_class s ON refclassid = s.tableoid AND refobjid = s.oid AND relkind = 'S'
WHERE NOT (shares_sequences AND relnamespace = home) AND NOT EXISTS (
    SELECT FROM pg_depend own
    WHERE own.classid = s.tableoid AND own.objid = s.oid AND own.refclassid = s.tableoid AND own.refobjid = subject
);
