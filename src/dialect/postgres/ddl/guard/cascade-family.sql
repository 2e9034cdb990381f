toast := ARRAY(SELECT oid FROM pg_namespace WHERE nspname ~ '^pg_toast');
WITH RECURSIVE family (id) AS (
    SELECT unnest(roots)
    UNION
    SELECT heir FROM family JOIN (
        SELECT inhparent, inhrelid FROM pg_inherits
        UNION ALL SELECT confrelid, conrelid FROM pg_constraint WHERE contype = 'f' AND truncates
    ) link (parent, heir) ON parent = id
), named (class, id, part) AS (
