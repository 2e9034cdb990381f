//! Replays what Grafana and DBeaver ask a PostgreSQL server. Neither program is run.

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
            17,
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
