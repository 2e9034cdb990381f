
), gone (class, id, part, is_automatic) AS (
    SELECT *, false FROM named WHERE id IS NOT NULL
    UNION
    SELECT next.* FROM gone, LATERAL (
        SELECT classid, objid, objsubid, deptype <> 'n' FROM pg_depend
        WHERE refclassid = class AND refobjid = id AND part IN (0, refobjsubid)
        -- What is an internal part of something, as a rule is of its view, takes the whole along.
        UNION ALL SELECT refclassid, refobjid, refobjsubid, false FROM pg_depend
        WHERE classid = class AND objid = id AND part IN (0, objsubid) AND deptype IN ('i', 'e')
    ) next WHERE NOT truncates
), judged AS (
    SELECT class, id, part, CASE class::regclass
        WHEN 'pg_class'::regclass THEN (SELECT relnamespace = ANY (home || toast) FROM pg_class WHERE oid = id)
        WHEN 'pg_type'::regclass THEN (SELECT typnamespace = ANY (home || toast) FROM pg_type WHERE oid = id)
        WHEN 'pg_constraint'::regclass THEN (SELECT connamespace = home FROM pg_constraint WHERE oid = id)
        WHEN 'pg_attrdef'::regclass THEN (
            SELECT relnamespace = home FROM pg_attrdef d JOIN pg_class c ON c.oid = adrelid WHERE d.oid = id
        )
        WHEN 'pg_namespace'::regclass THEN id = home
        -- A trigger, a rule or a policy is root's, and may go only with what it belongs to.
        ELSE bool_or(is_automatic)
    END AS is_inside
    FROM gone GROUP BY class, id, part
)
SELECT array_agg(class || '/' || id), coalesce(
    min(pg_describe_object(class, id, part)) FILTER (WHERE NOT is_inside AND class = 'pg_class'::regclass),
    min(pg_describe_object(class, id, part)) FILTER (WHERE NOT is_inside)
) INTO expected, refused FROM judged;
-- Nobody else has changed what this transaction holds. At a stricter level the walk above may not have seen it as it is.
IF current_setting('transaction_isolation') ~ '^read ' THEN
    expected := expected || ARRAY(
        SELECT coalesce(classid, 'pg_class'::regclass::oid) || '/' || coalesce(relation, objid) FROM pg_locks
        WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock' AND locktype IN ('relation', 'object')
    );
END IF;
