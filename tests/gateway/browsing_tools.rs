//! Replays what Grafana, DBeaver and Metabase ask a PostgreSQL server. None of them is run.

use tokio_postgres::Client;

use crate::driver::on_chosen_backend;
use crate::harness::{Gateway, Sql};

/// A user who may read one device of a new database.
async fn reader(db: &str) -> (Gateway, Client) {
    let gateway = on_chosen_backend();
    let root = gateway.root().await;
    root.run(&format!(
        "CREATE DATABASE {db}; INSERT INTO {db}.secret(time, s) VALUES (1, 1)"
    ))
    .await;
    root.run(&format!(
        "INSERT INTO {db}.wf01.wt01(time, Heat, ok) VALUES (1000, 1.5, true), (2000, 2.5, false)"
    ))
    .await;
    let user = gateway
        .user("alice", &[&format!("READ_TIMESERIES ON {db}.wf01.**")])
        .await;
    (gateway, user)
}

#[tokio::test]
async fn grafana_finds_tables_and_columns_and_runs_its_builder_query() {
    let (_gateway, user) = reader("root.clients.grafana").await;
    assert_eq!(
        user.rows("SELECT current_setting('server_version_num')::int/100 as version")
            .await,
        ["1500"]
    );
    assert!(
        user.rows("SELECT extversion FROM pg_extension WHERE extname = 'timescaledb'")
            .await
            .is_empty()
    );
    let schemas = r#"SELECT schema_name AS "name" FROM information_schema.schemata
        WHERE schema_name NOT IN ('information_schema', 'pg_catalog', 'pg_toast') ORDER BY schema_name"#;
    assert_eq!(user.rows(schemas).await, ["root.clients.grafana"]);

    let path = "string_to_array(current_setting('search_path'),',')";
    let on_path = format!(
        r#"quote_ident(table_schema) IN (SELECT CASE WHEN trim(s[i]) = '"$user"' THEN user ELSE trim(s[i]) END
        FROM generate_series(array_lower({path},1), array_upper({path},1)) as i, {path} s)"#
    );
    let tables = format!(
        r#"SELECT CASE WHEN {on_path} THEN quote_ident(table_name)
            ELSE quote_ident(table_schema) || '.' || quote_ident(table_name) END AS "table"
        FROM information_schema.tables WHERE quote_ident(table_schema) NOT IN ('information_schema', 'pg_catalog')
        ORDER BY CASE WHEN {on_path} THEN 0 ELSE 1 END, 1"#
    );
    for (search_path, table) in [
        ("DEFAULT", r#""root.clients.grafana"."wf01.wt01""#),
        ("'root.clients.grafana'", r#""wf01.wt01""#),
    ] {
        user.run(&format!("SET search_path TO {search_path}")).await;
        assert_eq!(user.rows(&tables).await, [table]);
        let columns = format!(
            r#"SELECT quote_ident(column_name) AS "column" FROM information_schema.columns
            WHERE CASE WHEN array_length(parse_ident('{table}'),1) = 2
                THEN quote_ident(table_schema) = (parse_ident('{table}'))[1]
                    AND quote_ident(table_name) = (parse_ident('{table}'))[2]
                ELSE quote_ident(table_name) = '{table}' AND {on_path} END"#
        );
        assert_eq!(user.rows(&columns).await, [r#""time""#, r#""Heat""#, "ok"]);
        let panel = format!(
            r#"SELECT "time", "Heat" FROM {table}
            WHERE "time" BETWEEN '1970-01-01T00:00:01.5Z' AND '1970-01-01T00:00:09Z' ORDER BY 1 LIMIT 50 "#
        );
        assert_eq!(user.rows(&panel).await, ["1970-01-01 00:00:02+00|2.5"]);
    }
}

#[tokio::test]
async fn dbeaver_connects() {
    let (_gateway, user) = reader("root.clients.dbeaver_start").await;
    let row_counts = [
        ("SELECT current_schema(),session_user", 1),
        (
            "SELECT db.oid,db.* FROM pg_catalog.pg_database db WHERE datname='alice'",
            1,
        ),
        (
            "SELECT * FROM pg_catalog.pg_settings where name='standard_conforming_strings'",
            1,
        ),
        (
            "SELECT string_agg(word, ',') from pg_catalog.pg_get_keywords() where word <> ALL ('{a,abs}'::text[])",
            1,
        ),
        ("SELECT * FROM pg_catalog.pg_enum WHERE 1<>1 LIMIT 1", 0),
        (
            "SELECT reltype FROM pg_catalog.pg_class WHERE 1<>1 LIMIT 1",
            0,
        ),
        (
            "SELECT t.oid,t.*,c.relkind,format_type(nullif(t.typbasetype, 0), t.typtypmod) as base_type_name, \
             d.description FROM pg_catalog.pg_type t LEFT OUTER JOIN pg_catalog.pg_type et ON et.oid=t.typelem \
             LEFT OUTER JOIN pg_catalog.pg_class c ON c.oid=t.typrelid \
             LEFT OUTER JOIN pg_catalog.pg_description d ON t.oid=d.objoid WHERE t.typname IS NOT NULL \
             AND (c.relkind IS NULL OR c.relkind = 'c') AND (et.typcategory IS NULL OR et.typcategory <> 'C')",
            19,
        ),
        (
            "SELECT n.nspname = ANY(current_schemas(true)), n.nspname, t.typname FROM pg_catalog.pg_type t \
             JOIN pg_catalog.pg_namespace n ON t.typnamespace = n.oid WHERE t.oid = 25",
            1,
        ),
        (
            "SELECT typinput='pg_catalog.array_in'::regproc as is_array, typtype, typname, pg_type.oid \
             FROM pg_catalog.pg_type LEFT JOIN (select ns.oid as nspoid, ns.nspname, r.r from pg_namespace as ns \
             join (select s.r, (current_schemas(false))[s.r] as nspname \
             from generate_series(1, array_upper(current_schemas(false), 1)) as s(r)) as r using (nspname)) as sp \
             ON sp.nspoid = typnamespace WHERE pg_type.oid = 25 ORDER BY sp.r, pg_type.oid DESC",
            1,
        ),
    ];
    for (text, count) in row_counts {
        assert_eq!(
            user.query(text, &[])
                .await
                .unwrap_or_else(|error| panic!("{text}: {error:?}"))
                .len(),
            count,
            "{text}"
        );
    }
}

#[tokio::test]
async fn dbeaver_opens_a_schema_and_a_table() {
    let (_gateway, user) = reader("root.clients.dbeaver").await;
    let described = |of: &str, class: &str| {
        format!(
            "LEFT OUTER JOIN pg_catalog.pg_description d \
             ON d.objoid={of}.oid AND d.objsubid=0 AND d.classoid='{class}'::regclass"
        )
    };
    let schemas = format!(
        "SELECT n.oid,n.*,d.description FROM pg_catalog.pg_namespace n {} ORDER BY nspname",
        described("n", "pg_namespace")
    );
    let schemas = user.query(&schemas, &[]).await.unwrap();
    assert_eq!(
        schemas
            .iter()
            .map(|row| row.get("nspname"))
            .collect::<Vec<&str>>(),
        ["pg_catalog", "root.clients.dbeaver"]
    );
    let schema: i64 = schemas[1].get("oid");

    let tables = format!(
        "SELECT c.oid,c.*,d.description,pg_catalog.pg_get_expr(c.relpartbound, c.oid) as partition_expr, \
         pg_catalog.pg_get_partkeydef(c.oid) as partition_key FROM pg_catalog.pg_class c {} \
         WHERE c.relnamespace=$1 AND c.relkind not in ('i','I','c')",
        described("c", "pg_class")
    );
    let table = user.query_one(&tables, &[&schema]).await.unwrap();
    assert_eq!(table.get::<_, &str>("relname"), "wf01.wt01");

    let columns = "SELECT c.relname,a.*,pg_catalog.pg_get_expr(ad.adbin, ad.adrelid, true) as def_value,\
        dsc.description,dep.objid FROM pg_catalog.pg_attribute a INNER JOIN pg_catalog.pg_class c ON (a.attrelid=c.oid) \
        LEFT OUTER JOIN pg_catalog.pg_attrdef ad ON (a.attrelid=ad.adrelid AND a.attnum = ad.adnum) \
        LEFT OUTER JOIN pg_catalog.pg_description dsc ON (c.oid=dsc.objoid AND a.attnum = dsc.objsubid) \
        LEFT OUTER JOIN pg_depend dep on dep.refobjid = a.attrelid AND dep.deptype = 'i' \
        and dep.refobjsubid = a.attnum and dep.classid = dep.refclassid \
        WHERE NOT a.attisdropped AND c.relkind not in ('i','I','c') AND c.oid=$1 ORDER BY a.attnum";
    let columns = user
        .query(columns, &[&table.get::<_, i64>("oid")])
        .await
        .unwrap();
    assert_eq!(
        columns
            .iter()
            .map(|row| row.get("attname"))
            .collect::<Vec<&str>>(),
        ["time", "Heat", "ok"]
    );

    let constraints = r#"SELECT c.oid,c.*,t.relname as tabrelname,
        case when c.contype='c' then "substring"(pg_get_constraintdef(c.oid), 7) else null end consrc_copy
        FROM pg_catalog.pg_constraint c INNER JOIN pg_catalog.pg_class t ON t.oid=c.conrelid
        WHERE t.relnamespace=$1 ORDER BY c.oid"#;
    let indexes = "SELECT i.*,i.indkey as keys,pg_catalog.pg_relation_size(i.indexrelid) as index_rel_size,\
        pg_catalog.pg_stat_get_numscans(i.indexrelid) as index_num_scans FROM pg_catalog.pg_index i \
        INNER JOIN pg_catalog.pg_class c ON c.oid=i.indexrelid WHERE c.relnamespace=$1";
    for none in [constraints, indexes] {
        assert!(user.query(none, &[&schema]).await.unwrap().is_empty());
    }
    let data =
        r#"SELECT w.* FROM "root.clients.dbeaver"."wf01.wt01" AS w ORDER BY w."time" DESC LIMIT 1"#;
    assert_eq!(user.rows(data).await, ["1970-01-01 00:00:02+00|2.5|f"]);
    assert_eq!(
        user.rows(r#"SELECT COUNT(*) FROM "root.clients.dbeaver"."wf01.wt01" w"#)
            .await,
        ["2"]
    );
}

/// The queries are those that Metabase's PostgreSQL driver builds, in `metabase/driver/postgres.clj`.
#[tokio::test]
async fn metabase_syncs_tables_privileges_and_fields() {
    let db = "root.clients.metabase";
    let (gateway, user) = reader(db).await;
    assert_eq!(user.rows("show timezone;").await, ["UTC"]);

    let tables = format!(
        r#"SELECT "n"."nspname" AS "schema", "c"."relname" AS "name",
            CASE "c"."relkind" WHEN 'r' THEN 'TABLE' WHEN 'p' THEN 'PARTITIONED TABLE' WHEN 'v' THEN 'VIEW'
                WHEN 'f' THEN 'FOREIGN TABLE' WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE NULL END AS "type",
            "d"."description" AS "description", NULLIF("stat"."n_live_tup", 0) AS "estimated_row_count"
        FROM "pg_catalog"."pg_class" AS "c"
        INNER JOIN "pg_catalog"."pg_namespace" AS "n" ON "c"."relnamespace" = "n"."oid"
        LEFT JOIN "pg_catalog"."pg_description" AS "d"
            ON ("c"."oid" = "d"."objoid") AND ("d"."objsubid" = 0) AND ("d"."classoid" = 'pg_class'::regclass)
        LEFT JOIN "pg_stat_user_tables" AS "stat"
            ON ("n"."nspname" = "stat"."schemaname") AND ("c"."relname" = "stat"."relname")
        WHERE ("c"."relnamespace" = "n"."oid") AND ("n"."nspname" !~ '^pg_')
            AND ("n"."nspname" <> 'information_schema') AND c.relkind in ('r', 'p', 'v', 'f', 'm')
            AND ("n"."nspname" IN ('{db}'))
        ORDER BY "type" ASC, "schema" ASC, "name" ASC"#
    );
    assert_eq!(
        user.rows(&tables).await,
        [format!("{db}|wf01.wt01|TABLE|null|null")]
    );

    let name = r#"'"' || replace(t.schemaname, '"', '""') || '"' || '.' || '"' || replace(t.objectname, '"', '""') || '"'"#;
    let privileges = format!(
        "with table_privileges as (
         select NULL as role, t.schemaname as schema, t.objectname as table,
           pg_catalog.has_any_column_privilege(current_user, {name}, 'update') as update,
           pg_catalog.has_any_column_privilege(current_user, {name}, 'select') as select,
           pg_catalog.has_any_column_privilege(current_user, {name}, 'insert') as insert,
           pg_catalog.has_table_privilege(current_user, {name}, 'delete') as delete
         from (
           select schemaname, tablename as objectname from pg_catalog.pg_tables
           union select schemaname, viewname as objectname from pg_catalog.pg_views
           union select schemaname, matviewname as objectname from pg_catalog.pg_matviews
         ) t
         where t.schemaname !~ '^pg_' and t.schemaname <> 'information_schema'
           and pg_catalog.has_schema_privilege(current_user, t.schemaname, 'usage')
        ) select t.* from table_privileges t"
    );
    assert_eq!(
        user.rows(&privileges).await,
        [format!("null|{db}|wf01.wt01|f|t|f|f")]
    );
    let grant = format!("GRANT USER alice PRIVILEGES INSERT_TIMESERIES ON {db}.**.ok");
    gateway.root().await.run(&grant).await;
    assert_eq!(
        user.rows(&privileges).await,
        [format!("null|{db}|wf01.wt01|f|t|t|f")]
    );

    let is_serial = r#"(("column_default" IS NOT NULL) AND ("column_default" LIKE '%nextval(%')) OR ("is_identity" <> 'NO')"#;
    let fields = format!(
        r#"SELECT "c"."column_name" AS "name",
            CASE WHEN "c"."udt_schema" IN ('public', 'pg_catalog') THEN FORMAT('%s', "c"."udt_name")
                ELSE FORMAT('"%s"."%s"', "c"."udt_schema", "c"."udt_name") END AS "database-type",
            "c"."ordinal_position" - 1 AS "database-position", "c"."table_schema" AS "table-schema",
            "c"."table_name" AS "table-name", "pk"."column_name" IS NOT NULL AS "pk?",
            COL_DESCRIPTION(CAST(CAST(FORMAT('%I.%I', CAST("c"."table_schema" AS TEXT),
                CAST("c"."table_name" AS TEXT)) AS REGCLASS) AS OID), "c"."ordinal_position") AS "field-comment",
            (("column_default" IS NULL) OR (LOWER("column_default") = 'null')) AND ("is_nullable" = 'NO')
                AND NOT ({is_serial}) AS "database-required",
            "column_default" AS "database-default", {is_serial} AS "database-is-auto-increment",
            "is_generated" = 'ALWAYS' AS "database-is-generated", "is_nullable" = 'YES' AS "database-is-nullable"
        FROM "information_schema"."columns" AS "c"
        LEFT JOIN (SELECT "tc"."table_schema", "tc"."table_name", "kc"."column_name"
            FROM "information_schema"."table_constraints" AS "tc"
            INNER JOIN "information_schema"."key_column_usage" AS "kc"
                ON ("tc"."constraint_name" = "kc"."constraint_name") AND ("tc"."table_schema" = "kc"."table_schema")
                AND ("tc"."table_name" = "kc"."table_name")
            WHERE "tc"."constraint_type" = 'PRIMARY KEY') AS "pk"
            ON ("c"."table_schema" = "pk"."table_schema") AND ("c"."table_name" = "pk"."table_name")
            AND ("c"."column_name" = "pk"."column_name")
        WHERE c.table_schema !~ '^information_schema|catalog_history|pg_' AND ("c"."table_schema" IN ('{db}'))
        UNION ALL SELECT "pa"."attname" AS "name",
            CASE WHEN "ptn"."nspname" IN ('public', 'pg_catalog') THEN FORMAT('%s', "pt"."typname")
                ELSE FORMAT('"%s"."%s"', "ptn"."nspname", "pt"."typname") END AS "database-type",
            "pa"."attnum" - 1 AS "database-position", "pn"."nspname" AS "table-schema",
            "pc"."relname" AS "table-name", FALSE AS "pk?",
            COL_DESCRIPTION("pc"."oid", "pa"."attnum") AS "field-comment", FALSE AS "database-required",
            NULL AS "database-default", FALSE AS "database-is-auto-increment",
            FALSE AS "database-is-generated", FALSE AS "database-is-nullable"
        FROM "pg_catalog"."pg_class" AS "pc"
        INNER JOIN "pg_catalog"."pg_namespace" AS "pn" ON "pn"."oid" = "pc"."relnamespace"
        INNER JOIN "pg_catalog"."pg_attribute" AS "pa" ON "pa"."attrelid" = "pc"."oid"
        INNER JOIN "pg_catalog"."pg_type" AS "pt" ON "pt"."oid" = "pa"."atttypid"
        INNER JOIN "pg_catalog"."pg_namespace" AS "ptn" ON "ptn"."oid" = "pt"."typnamespace"
        WHERE ("pc"."relkind" = 'm') AND ("pa"."attnum" >= 1) AND ("pn"."nspname" IN ('{db}'))
        ORDER BY "table-schema" ASC, "table-name" ASC, "database-position" ASC"#
    );
    assert_eq!(
        user.rows(&fields).await,
        [
            format!("time|timestamptz|0|{db}|wf01.wt01|f|null|t|null|f|f|f"),
            format!("Heat|float8|1|{db}|wf01.wt01|f|null|f|null|f|f|t"),
            format!("ok|bool|2|{db}|wf01.wt01|f|null|f|null|f|f|t"),
        ]
    );

    let enums = "SELECT nspname, typname FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace \
                 WHERE t.oid IN (SELECT DISTINCT enumtypid FROM pg_enum e)";
    let foreign_keys = r#"SELECT "fk_ns"."nspname" AS "fk-table-schema", "fk_table"."relname" AS "fk-table-name",
            "fk_column"."attname" AS "fk-column-name", "pk_ns"."nspname" AS "pk-table-schema",
            "pk_table"."relname" AS "pk-table-name", "pk_column"."attname" AS "pk-column-name"
        FROM "pg_constraint" AS "c" INNER JOIN "pg_class" AS "fk_table" ON "c"."conrelid" = "fk_table"."oid"
        INNER JOIN "pg_namespace" AS "fk_ns" ON "c"."connamespace" = "fk_ns"."oid"
        INNER JOIN "pg_attribute" AS "fk_column" ON "c"."conrelid" = "fk_column"."attrelid"
        INNER JOIN "pg_class" AS "pk_table" ON "c"."confrelid" = "pk_table"."oid"
        INNER JOIN "pg_namespace" AS "pk_ns" ON "pk_table"."relnamespace" = "pk_ns"."oid"
        INNER JOIN "pg_attribute" AS "pk_column" ON "c"."confrelid" = "pk_column"."attrelid"
        WHERE fk_ns.nspname !~ '^information_schema|catalog_history|pg_' AND ("c"."contype" = 'f'::char)
            AND ("fk_column"."attnum" = ANY(c.conkey)) AND ("pk_column"."attnum" = ANY(c.confkey))
        ORDER BY "fk-table-schema" ASC, "fk-table-name" ASC"#;
    for none in [enums, foreign_keys] {
        assert!(user.rows(none).await.is_empty());
    }
}
