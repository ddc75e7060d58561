//! The SQLite database of visits: opening it, and every change to it.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use super::visit::{Fetch, Resources, Rollover, VisitId};

const VERSION: i32 = 1;
/// "RSNT", which marks the file as ours.
const APPLICATION_ID: i32 = 0x5253_4e54;
const MAX_RESOLVERS_A_VISIT: u32 = 16;

pub(super) fn open_to_write(path: &Path) -> Result<Connection> {
    let open = || {
        let mut database = Connection::open(path)?;
        let transaction = database.transaction()?;
        let objects: i64 =
            transaction.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
        if objects == 0 {
            transaction.execute_batch(include_str!("schema.sql"))?;
            transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
            transaction.pragma_update(None, "user_version", VERSION)?;
        }
        transaction.commit()?;
        check_version(&database)?;
        // Reports read while visits are written, and a commit survives a power cut.
        database.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
        anyhow::Ok(database)
    };
    open().with_context(|| format!("cannot use {}", path.display()))
}

pub(super) fn open_to_read(path: &Path) -> Result<Connection> {
    let open = || {
        ensure!(path.is_file(), "there is no such file; `measure serve` makes it");
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let database = Connection::open_with_flags(path, flags)?;
        check_version(&database)?;
        Ok(database)
    };
    open().with_context(|| format!("cannot use {}", path.display()))
}

fn check_version(database: &Connection) -> Result<()> {
    let read = |pragma| database.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    let is_ours = match read("application_id") {
        Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::NotADatabase) => false,
        id => id? == APPLICATION_ID,
    };
    ensure!(is_ours, "it is not a database of visits; name a visits.sqlite");
    let version = read("user_version")?;
    ensure!(version <= VERSION, "it has schema version {version}, from a later release; upgrade");
    Ok(())
}

pub(super) enum Change {
    Start {
        network: IpNet,
        origin: Option<String>,
        rollover: Rollover,
    },
    /// The authority was asked for one of the visit's names.
    Sight {
        resolver: IpAddr,
    },
    /// A browser connected under one of them.
    Reach(Resources<bool>),
    Finish(Resources<Fetch>),
}

impl Change {
    /// For [`Self::Finish`], returns what was stored, unless the visit is unknown or finished.
    pub(super) fn apply(
        &self,
        visit: VisitId,
        database: &Connection,
    ) -> rusqlite::Result<Option<Resources<Fetch>>> {
        let (id, now) = (visit.to_string(), Timestamp::now().as_second());
        match self {
            Self::Start { network, origin, rollover } => database
                .prepare_cached(
                    "INSERT INTO visits (id, started, network, origin, current_key, new_key)
                     VALUES (?, ?, ?, ?, ?, ?)",
                )?
                .execute(params![id, now, network.to_string(), origin, rollover.current, rollover.new])?,
            Self::Sight { resolver } => database
                .prepare_cached(
                    "INSERT OR IGNORE INTO resolvers SELECT id, ?2 FROM visits
                     WHERE id = ?1 AND (SELECT count(*) FROM resolvers WHERE visit = ?1) < ?3",
                )?
                .execute(params![id, resolver.to_string(), MAX_RESOLVERS_A_VISIT])?,
            Self::Reach(reached) => database
                .prepare_cached(
                    "UPDATE visits SET control = iif(?, 'loaded', control), bogus = iif(?, 'loaded', bogus),
                         not_ta = iif(?, 'loaded', not_ta), is_ta = iif(?, 'loaded', is_ta)
                     WHERE id = ? AND finished IS NULL",
                )?
                .execute(params![reached.control, reached.bogus, reached.not_ta, reached.is_ta, id])?,
            Self::Finish(told) => return finish(database, &id, told, now),
        };
        Ok(None)
    }
}

fn finish(
    database: &Connection,
    id: &str,
    told: &Resources<Fetch>,
    now: i64,
) -> rusqlite::Result<Option<Resources<Fetch>>> {
    let merge = |row: &rusqlite::Row<'_>| {
        let fetch = |column, told| {
            row.get(column)
                .map(|seen: Option<String>| if seen.is_some() { Fetch::Loaded } else { told })
        };
        Ok(Resources {
            control: fetch("control", told.control)?,
            bogus: fetch("bogus", told.bogus)?,
            not_ta: fetch("not_ta", told.not_ta)?,
            is_ta: fetch("is_ta", told.is_ta)?,
        })
    };
    let mut open = database.prepare_cached(
        "SELECT control, bogus, not_ta, is_ta FROM visits WHERE id = ? AND finished IS NULL",
    )?;
    let Some(result) = open.query_row([id], merge).optional()? else { return Ok(None) };
    let [control, bogus, not_ta, is_ta] =
        [result.control, result.bogus, result.not_ta, result.is_ta].map(|fetch| match fetch {
            Fetch::Loaded => "loaded",
            Fetch::Failed => "failed",
            Fetch::Timeout => "timeout",
        });
    let outcome = result.impact().map(|impact| impact.to_string());
    database
        .prepare_cached(
            "UPDATE visits SET finished = ?, control = ?, bogus = ?, not_ta = ?, is_ta = ?, outcome = ?
             WHERE id = ?",
        )?
        .execute(params![now, control, bogus, not_ta, is_ta, outcome, id])?;
    Ok(Some(result))
}
