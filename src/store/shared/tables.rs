//! Makes, reads and writes the tables of `schema.sql`.

use tokio_postgres::Row;
use tokio_postgres::types::Type;

use super::Position;
use super::connection::{StoreConnection, cell, damaged};
use crate::authority::{Delta, RoleName, UserName};
use crate::error::{Error, Result, SqlState};
use crate::store::{Contents, Member, StoreEdit, record};

const FORMAT: i32 = record::FORMAT as i32;
/// How many changes are remembered. A gateway that has missed more loads the whole policy.
const HISTORY: i64 = 10_000;
/// The advisory lock under which the tables are made: "pathgate" in ASCII.
const CREATION_LOCK: i64 = i64::from_be_bytes(*b"pathgate");

const COMMIT: &str = "
    WITH head AS (
        UPDATE pathgate.store
        SET revision = revision + 1, token = holder, secret = coalesce($2, secret), holder = NULL, recalling = false,
            format = greatest(format, $7)
        WHERE holder = $1 RETURNING revision, token
    ), written AS (
        INSERT INTO pathgate.records SELECT new.*, head.revision FROM head, unnest($3, $4, $5) AS new
        ON CONFLICT (kind, name) DO UPDATE SET record = excluded.record, revision = excluded.revision
    ), remembered AS (
        INSERT INTO pathgate.history SELECT revision, token FROM head
    ), forgotten AS (
        DELETE FROM pathgate.history WHERE revision = (SELECT revision - $6 FROM head)
    ), buried AS (
        DELETE FROM pathgate.records
        WHERE revision = (SELECT revision - $6 FROM head) AND record IS NULL AND name <> ALL ($4)
    )
    SELECT pg_notify('pathgate', '') FROM head";

/// What the store has that a copy lacks.
pub enum StoreUpdates {
    Changes(StoreEdit),
    /// The whole policy, since the copy is older than the history.
    Everything(Contents),
    /// The store does not hold the last change that the copy does.
    Diverged,
}

/// The store's one row.
pub struct Head {
    pub position: Position,
    /// The token of the change that wants the copies given up.
    pub recall: Option<i64>,
    /// Whether the lock may be broken.
    pub overdue: bool,
}

pub async fn exists(connection: &StoreConnection) -> Result<bool> {
    let text = "SELECT FROM pg_tables WHERE schemaname = 'pathgate' AND tablename = 'store'";
    Ok(!connection.query(text, &[]).await?.is_empty())
}

/// Makes the store in one transaction, unless there is one. Says whether it did.
pub async fn create(connection: &StoreConnection, contents: &Contents, token: i64) -> Result<bool> {
    connection.script("BEGIN").await?;
    connection
        .bulk(
            "SELECT pg_advisory_xact_lock($1)",
            &[(&CREATION_LOCK, Type::INT8)],
        )
        .await?;
    if exists(connection).await? {
        return connection.script("ROLLBACK").await.map(|()| false);
    }
    // IF NOT EXISTS would need the right to create schemas even where one was made for us.
    if connection
        .query("SELECT FROM pg_namespace WHERE nspname = 'pathgate'", &[])
        .await?
        .is_empty()
    {
        connection.script("CREATE SCHEMA pathgate").await?;
    }
    connection.script(include_str!("schema.sql")).await?;
    let text = "INSERT INTO pathgate.store (format, secret, revision, token, holder) VALUES (1, '', 0, 0, $1)";
    connection.query(text, &[(&token, Type::INT8)]).await?;
    commit(
        connection,
        token,
        &contents.everything,
        Some(&contents.secret),
    )
    .await?;
    connection.script("COMMIT").await.map(|()| true)
}

pub async fn head(connection: &StoreConnection) -> Result<Head> {
    let text = "SELECT *, held_until < clock_timestamp() IS TRUE AS overdue FROM pathgate.store";
    let row = connection.row(text, &[]).await?;
    check_format(connection, &row)?;
    let recall =
        cell::<Option<i64>>(&row, "holder")?.filter(|_| cell(&row, "recalling").unwrap_or(true));
    Ok(Head {
        position: position(&row)?,
        recall,
        overdue: cell(&row, "overdue")?,
    })
}

pub async fn load(connection: &StoreConnection) -> Result<(Contents, Position)> {
    let (secret, position) = begin_reading(connection).await?;
    let everything = finish_reading(connection, 0).await?;
    Ok((
        Contents { everything, secret }.whole(&connection.url)?,
        position,
    ))
}

/// The changes since `known`, and the store's position after them.
pub async fn news(
    connection: &StoreConnection,
    known: Position,
) -> Result<(StoreUpdates, Position)> {
    let (secret, position) = begin_reading(connection).await?;
    let text = "SELECT revision, token FROM pathgate.history WHERE revision >= $1 ORDER BY revision LIMIT 1";
    let next = connection
        .query(text, &[(&known.revision, Type::INT8)])
        .await?
        .pop();
    let news = match next.as_ref().map(self::position).transpose()? {
        Some(next) if next == known => StoreUpdates::Changes(StoreEdit {
            delta: finish_reading(connection, known.revision).await?,
            secret: Some(secret),
        }),
        Some(next) if next.revision > known.revision => StoreUpdates::Everything(
            Contents {
                everything: finish_reading(connection, 0).await?,
                secret,
            }
            .whole(&connection.url)?,
        ),
        _ => connection
            .script("COMMIT")
            .await
            .map(|()| StoreUpdates::Diverged)?,
    };
    Ok((news, position))
}

/// Stores a change and gives back the lock, if `token` still holds it. Says whether it did.
pub async fn commit(
    connection: &StoreConnection,
    token: i64,
    delta: &Delta,
    secret: Option<&[u8]>,
) -> Result<bool> {
    let mut kinds = Vec::new();
    let mut names = Vec::new();
    let mut records = Vec::new();
    for (name, user) in &delta.users {
        kinds.push("user");
        names.push(name.as_str());
        records.push(user.as_deref().map(record::encode_user).transpose()?);
    }
    for (name, role) in &delta.roles {
        kinds.push("role");
        names.push(name.as_str());
        records.push(role.as_deref().map(record::encode_role).transpose()?);
    }
    let stored = connection
        .bulk(
            COMMIT,
            &[
                (&token, Type::INT8),
                (&secret, Type::BYTEA),
                (&kinds, Type::TEXT_ARRAY),
                (&names, Type::TEXT_ARRAY),
                (&records, Type::TEXT_ARRAY),
                (&HISTORY, Type::INT8),
                (&record::format_for(delta).cast_signed(), Type::INT4),
            ],
        )
        .await?;
    Ok(!stored.is_empty())
}

/// Releases the lock if `token` holds it. After this, that change is either stored already or never
/// will be.
pub async fn release(connection: &StoreConnection, token: i64) -> Result<()> {
    let text = "UPDATE pathgate.store SET holder = NULL, recalling = false WHERE holder = $1
                RETURNING pg_notify('pathgate', '')";
    connection
        .query(text, &[(&token, Type::INT8)])
        .await
        .map(drop)
}

/// To be run on each new connection that will write. If the server is not the one last seen, it may
/// be a standby that never heard of some leases: changes are held back until those have run out.
pub async fn notice_restart(connection: &StoreConnection, lease_ms: u32) -> Result<()> {
    let text = "
        UPDATE pathgate.store
        SET server_start = pg_postmaster_start_time(), holder = NULL, recalling = false,
            settled_at = clock_timestamp() + greatest($1 * interval '1 ms', (SELECT max(lease) FROM pathgate.gateways))
        WHERE server_start <> pg_postmaster_start_time() AND format <= $2";
    connection
        .query(
            text,
            &[(&i64::from(lease_ms), Type::INT8), (&FORMAT, Type::INT4)],
        )
        .await
        .map(drop)
}

/// Lists the gateways, leaving out an expired one if a live one has its name. With `holding_up`, a
/// change's token, lists only the live ones that have not given up their copies for it.
pub async fn members(connection: &StoreConnection, holding_up: Option<i64>) -> Result<Vec<Member>> {
    let text = "
        SELECT *, lease_until > now() AS live FROM pathgate.gateways
        WHERE CASE
            WHEN lease_until > now() THEN $1 IS NULL OR yielded IS DISTINCT FROM $1
            ELSE $1 IS NULL AND name NOT IN (SELECT name FROM pathgate.gateways WHERE lease_until > now())
        END
        ORDER BY name COLLATE \"C\", lease_until";
    let member = |row: &Row| {
        Ok(Member {
            name: cell(row, "name")?,
            address: cell(row, "address")?,
            process: cell(row, "process")?,
            version: cell(row, "version")?,
            login_method: cell(row, "login_method")?,
            exposed: cell(row, "exposed")?,
            live: cell(row, "live")?,
        })
    };
    connection
        .query(text, &[(&holding_up, Type::INT8)])
        .await?
        .iter()
        .map(member)
        .collect()
}

pub fn position(row: &Row) -> Result<Position> {
    Ok(Position {
        revision: cell(row, "revision")?,
        token: cell(row, "token")?,
    })
}

/// Begins a snapshot transaction. Returns the store's secret key and its position.
async fn begin_reading(connection: &StoreConnection) -> Result<(Vec<u8>, Position)> {
    connection
        .script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        .await?;
    let row = connection.row("SELECT * FROM pathgate.store", &[]).await?;
    check_format(connection, &row)?;
    Ok((cell(&row, "secret")?, position(&row)?))
}

/// Reads the users and roles that were written or dropped after `revision`, and ends the
/// transaction.
async fn finish_reading(connection: &StoreConnection, revision: i64) -> Result<Delta> {
    let text = "SELECT kind, name, record FROM pathgate.records WHERE revision > $1";
    let rows = connection.bulk(text, &[(&revision, Type::INT8)]).await?;
    connection.script("COMMIT").await?;
    let mut delta = Delta::default();
    for row in &rows {
        let name = cell(row, "name")?;
        match (cell(row, "kind")?, cell(row, "record")?) {
            ("user", Some(text)) => delta.put_user(record::decode_user(name, text)?),
            ("role", Some(text)) => delta.put_role(record::decode_role(name, text)?),
            ("user", None) => _ = delta.users.insert(UserName::new(name)?, None),
            ("role", None) => _ = delta.roles.insert(RoleName::new(name)?, None),
            _ => return Err(damaged()),
        }
    }
    Ok(delta)
}

fn check_format(connection: &StoreConnection, row: &Row) -> Result<()> {
    match cell(row, "format")? {
        1..=FORMAT => Ok(()),
        found if found > FORMAT => {
            let message = format!(
                "the store {} has format {found}, and this version reads format {FORMAT}",
                connection.url
            );
            Err(Error::new(SqlState::WrongState, message)
                .with_hint("Run the newer version of pathgate that wrote it."))
        }
        _ => Err(damaged()),
    }
}
