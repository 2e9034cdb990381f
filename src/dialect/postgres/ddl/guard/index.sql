-- Nobody can drop the index, and give its name to another, once its table is locked.
IF (SELECT relkind IN ('r', 'p') FROM pg_class WHERE oid = subject) THEN
    EXECUTE format('LOCK TABLE ONLY %s IN ACCESS SHARE MODE', subject::regclass);
END IF;
IF to_regclass(index_name) IS NOT NULL AND NOT EXISTS (
    SELECT FROM pg_index WHERE indexrelid = to_regclass(index_name) AND indrelid = subject
) THEN
    refused := index_name || ', which is not an index of the table that was checked';
END IF;
