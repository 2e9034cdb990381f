-- The server has locked all that it took along, also what others made while it waited.
SELECT 'an object that is outside its schema, or that was made meanwhile' INTO refused FROM pg_locks
WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock' AND locktype IN ('relation', 'object')
    AND coalesce(classid, 'pg_class'::regclass::oid) || '/' || coalesce(relation, objid) <> ALL (coalesce(expected, '{}'))
    AND NOT EXISTS (SELECT FROM pg_class WHERE oid = relation AND relnamespace = ANY (home || toast));
