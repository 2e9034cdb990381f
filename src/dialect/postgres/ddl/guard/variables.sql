DECLARE
    own_path pg_catalog.text := pg_catalog.current_setting('search_path');
    refused pg_catalog.text;
    home pg_catalog.oid;
    subject pg_catalog.oid;
    index_name pg_catalog.text;
    roots pg_catalog.oid[];
    toast pg_catalog.oid[];
    truncates pg_catalog.bool;
    expected pg_catalog.text[];
    shares_sequences pg_catalog.bool;
    built_in pg_catalog.text[];
    configured pg_catalog.text[];
