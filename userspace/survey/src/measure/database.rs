//! The SQLite database of visits: opening it, and every change to it.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hickory_proto::rr::Name;
use ipnet::IpNet;
use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, OptionalExtension, params};

use super::plan::Plan;
use super::visit::{Fetch, Names, Resources, Rollover, Verdict, VisitId};
use crate::root::Phase;

const VERSION: i32 = 2;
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
            transaction.pragma_update(None, "user_version", 1)?;
        }
        if check_version(&transaction)? < 2 {
            transaction.execute_batch(include_str!("schema-2.sql"))?;
            transaction.pragma_update(None, "user_version", 2)?;
        }
        transaction.commit()?;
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

/// The key that was being replaced at the latest visit, which outlasts a restart of the site.
pub(super) fn latest_current_key(path: &Path) -> Result<Option<u16>> {
    let latest = "SELECT current_key FROM visits ORDER BY id DESC LIMIT 1";
    let key = open_to_write(path)?.query_row(latest, [], |row| row.get(0)).optional();
    key.with_context(|| format!("cannot read {}; restore it from a backup", path.display()))
}

/// Returns the version.
fn check_version(database: &Connection) -> Result<i32> {
    let read = |pragma| database.pragma_query_value(None, pragma, |row| row.get::<_, i32>(0));
    let is_ours = match read("application_id") {
        Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::NotADatabase) => false,
        id => id? == APPLICATION_ID,
    };
    ensure!(is_ours, "it is not a database of visits; name a visits.sqlite");
    let version = read("user_version")?;
    ensure!(version <= VERSION, "it has schema version {version}, from a later release; upgrade");
    Ok(version)
}

pub(super) enum Change {
    Start {
        network: IpNet,
        origin: Option<String>,
        plan: Plan,
    },
    /// The authority was asked for one of the visit's names.
    Sight {
        resolver: IpAddr,
    },
    /// A browser connected under one of them.
    Reach {
        zone: Name,
        host: String,
    },
    Finish(Resources<Fetch>),
}

impl Change {
    /// For [`Self::Finish`], returns what was stored, unless the visit is unknown or finished.
    pub(super) fn apply(
        &self,
        visit: VisitId,
        database: &Connection,
    ) -> rusqlite::Result<Option<Verdict>> {
        let (id, now) = (visit.to_string(), Timestamp::now().as_second());
        match self {
            Self::Start { network, origin, plan } => database
                .prepare_cached(
                    "INSERT INTO visits (id, started, network, origin, current_key, new_key, phase, revoked_key)
                     VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                )?
                .execute(params![
                    id,
                    now,
                    network.to_string(),
                    origin,
                    plan.keys.current,
                    plan.keys.new,
                    plan.phase.to_string(),
                    plan.revoked
                ])?,
            Self::Sight { resolver } => database
                .prepare_cached(
                    "INSERT OR IGNORE INTO resolvers SELECT id, ?2 FROM visits
                     WHERE id = ?1 AND (SELECT count(*) FROM resolvers WHERE visit = ?1) < ?3",
                )?
                .execute(params![id, resolver.to_string(), MAX_RESOLVERS_A_VISIT])?,
            Self::Reach { zone, host } => reach(database, visit, zone, host)?,
            Self::Finish(told) => return finish(database, &id, told, now),
        };
        Ok(None)
    }
}

/// The plan under which an unfinished visit was started, which the site may have left since.
fn plan_of(database: &Connection, id: &str) -> rusqlite::Result<Option<Plan>> {
    let read = |row: &rusqlite::Row<'_>| {
        let word: String = row.get("phase")?;
        let phase = Phase::ALL.into_iter().find(|phase| phase.to_string() == word);
        let keys = Rollover { current: row.get("current_key")?, new: row.get("new_key")? };
        let revoked = row.get("revoked_key")?;
        Ok(phase.map(|phase| Plan { keys, phase, revoked }))
    };
    let mut open = database.prepare_cached(
        "SELECT current_key, new_key, phase, revoked_key FROM visits WHERE id = ? AND finished IS NULL",
    )?;
    Ok(open.query_row([id], read).optional()?.flatten())
}

fn reach(
    database: &Connection,
    visit: VisitId,
    zone: &Name,
    host: &str,
) -> rusqlite::Result<usize> {
    let id = visit.to_string();
    let names = plan_of(database, &id)?.and_then(|plan| Names::new(visit, zone, plan).ok());
    let Some(names) = names else { return Ok(0) };
    let [control, bogus, not_ta, is_ta] = [names.control, names.bogus, names.not_ta, names.is_ta]
        .map(|name| name.eq_ignore_ascii_case(host));
    let revoked = names.revoked.is_some_and(|name| name.eq_ignore_ascii_case(host));
    database
        .prepare_cached(
            "UPDATE visits SET control = iif(?, 'loaded', control), bogus = iif(?, 'loaded', bogus),
                 not_ta = iif(?, 'loaded', not_ta), is_ta = iif(?, 'loaded', is_ta),
                 revoked = iif(?, 'loaded', revoked)
             WHERE id = ?",
        )?
        .execute(params![control, bogus, not_ta, is_ta, revoked, id])
}

fn finish(
    database: &Connection,
    id: &str,
    told: &Resources<Fetch>,
    now: i64,
) -> rusqlite::Result<Option<Verdict>> {
    let Some(plan) = plan_of(database, id)? else { return Ok(None) };
    let merge = |row: &rusqlite::Row<'_>| {
        let fetch = |column, told| {
            row.get(column)
                .map(|seen: Option<String>| if seen.is_some() { Fetch::Loaded } else { told })
        };
        let revoked = plan.revoked.map(|_| told.revoked.unwrap_or(Fetch::Timeout));
        Ok(Resources {
            control: fetch("control", told.control)?,
            bogus: fetch("bogus", told.bogus)?,
            not_ta: fetch("not_ta", told.not_ta)?,
            is_ta: fetch("is_ta", told.is_ta)?,
            revoked: revoked.map(|told| fetch("revoked", told)).transpose()?,
        })
    };
    let resources = database
        .prepare_cached("SELECT control, bogus, not_ta, is_ta, revoked FROM visits WHERE id = ?")?
        .query_row([id], merge)?;
    let word = |fetch| match fetch {
        Fetch::Loaded => "loaded",
        Fetch::Failed => "failed",
        Fetch::Timeout => "timeout",
    };
    let [control, bogus, not_ta, is_ta] =
        [resources.control, resources.bogus, resources.not_ta, resources.is_ta].map(word);
    let revoked = resources.revoked.map(word);
    let outcome = resources.impact(plan.phase);
    let outcome_word = outcome.map(|impact| impact.to_string());
    database
        .prepare_cached(
            "UPDATE visits SET finished = ?, control = ?, bogus = ?, not_ta = ?, is_ta = ?,
                 revoked = ?, outcome = ?
             WHERE id = ?",
        )?
        .execute(params![now, control, bogus, not_ta, is_ta, revoked, outcome_word, id])?;
    Ok(Some(Verdict { outcome, resources }))
}
