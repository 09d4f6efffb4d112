//! Listing a server's items and sorting them by what the rings say. It writes to no server.

use std::collections::BTreeMap;
use std::time::Instant;

use ketama::ServerFile;

use super::fit::Fit;
use super::journal::{Journal, Record};
use super::ledger::{Entry, Ledger};
use super::pool::Pool;
use crate::io::output::{Failure, counted, printable};
use crate::io::progress;
use crate::logs::filter::SESSION_PREFIX;
use crate::memcached::meta::is_reachable;
use crate::memcached::server::{Listed, Stats};

const SAMPLES: usize = 2000;

pub struct Survey {
    pub stats: Stats,
    pub time: Instant,
    pub listed: u64,
    pub left_alone: u64,
    /// Items that the old ring puts elsewhere.
    pub misplaced: u64,
    /// Those of them that the new ring puts here, and how many are later than the last pass.
    pub arrived: u64,
    pub arrived_lately: u64,
    pub unreachable: u64,
    pub highest_cas: u64,
    /// Items and bytes, by the node that they move to.
    pub moving: BTreeMap<usize, (u64, u64)>,
    /// The items that move, and those that have arrived. Neither is kept in a dry run, nor if empty.
    pub movers: Option<Ledger>,
    pub arrivals: Option<Ledger>,
    sessions: u64,
    fit: Fit,
    samples: Vec<Vec<u8>>,
}

fn note(
    ledger: &mut Option<Ledger>,
    journal: Option<&Journal>,
    item: &Listed,
) -> Result<(), Failure> {
    let ledger = match (ledger, journal) {
        (Some(ledger), _) => ledger,
        (none, Some(journal)) => none.insert(journal.scratch()?),
        (None, None) => return Ok(()),
    };
    ledger.push(&Entry {
        key: item.key.to_vec(),
        size: item.size,
        source_cas: item.cas,
        ..Entry::default()
    })
}

pub fn survey(
    pool: &Pool,
    node: usize,
    chance: f64,
    journal: Option<&Journal>,
    record: Option<&Record>,
) -> Result<Survey, Failure> {
    let mut connection = pool.connect(node)?;
    let mut found = Survey {
        stats: connection.stats()?,
        time: Instant::now(),
        listed: 0,
        left_alone: 0,
        misplaced: 0,
        arrived: 0,
        arrived_lately: 0,
        unreachable: 0,
        highest_cas: 0,
        moving: BTreeMap::new(),
        movers: None,
        arrivals: None,
        sessions: 0,
        fit: Fit::default(),
        samples: Vec::new(),
    };
    connection.require_cas()?;
    let mark = record.and_then(|record| record.mark(&pool.name(node), &found.stats));
    connection.list(|item| {
        found.listed += 1;
        if found.listed.is_multiple_of(1000) {
            progress::count("item", 1000);
        }
        found.highest_cas = found.highest_cas.max(item.cas);
        let Some(hashed) = pool.scope.hashed(&item.key) else {
            found.left_alone += 1;
            return Ok(());
        };
        let old = if pool.scope.anywhere { node } else { pool.old_home(hashed) };
        let new = pool.new_home(hashed);
        found.sessions += u64::from(hashed.starts_with(SESSION_PREFIX.as_bytes()));
        found.fit.count(&item.key, node == old || node == new, chance);
        if found.samples.len() < SAMPLES.div_ceil(pool.nodes.len()) {
            found.samples.push(hashed.to_vec());
        }
        found.misplaced += u64::from(node != old);
        if (node == old) == (node == new) {
            Ok(())
        } else if !is_reachable(&item.key) {
            found.unreachable += 1;
            Ok(())
        } else if node == old {
            let (items, bytes) = found.moving.entry(new).or_default();
            (*items, *bytes) = (*items + 1, *bytes + u64::from(item.size));
            note(&mut found.movers, journal, &item)
        } else {
            found.arrived += 1;
            found.arrived_lately += u64::from(mark.is_some_and(|mark| item.cas > mark.highest_cas));
            note(&mut found.arrivals, journal, &item)
        }
    })?;
    found.movers.iter_mut().chain(&mut found.arrivals).try_for_each(Ledger::flush)?;
    Ok(found)
}

fn quoted(prefix: &[u8]) -> String {
    format!("\"{}\"", printable(&String::from_utf8_lossy(prefix)))
}

/// Fails if the items are not the old ring's, or not all of them.
pub fn check_fit(pool: &Pool, surveys: &[Survey], old_file: &ServerFile) -> Result<(), Failure> {
    let total = |count: fn(&Survey) -> u64| surveys.iter().map(count).sum::<u64>();
    let mut fit = Fit::default();
    surveys.iter().for_each(|survey| fit.merge(&survey.fit));
    let mut foreign = fit.foreign_prefixes();
    let sessions = total(|survey| survey.sessions);
    // PHP never hashes this prefix, which is known even of a few keys, or of a single server.
    let session_prefix = [&pool.scope.key_prefix, SESSION_PREFIX.as_bytes()].concat();
    if sessions > 0 && !foreign.iter().any(|(prefix, _)| session_prefix.starts_with(prefix)) {
        foreign.push((&session_prefix, sessions));
    }

    let mut lines = Vec::new();
    if fit.all.is_no_better_than_chance() && !fit.has_followers() {
        lines.push(format!(
            "the items are not where the old ring puts them: {} of {} are on a server that either ring names, and chance would give about {:.0}. The dialect or the key prefix is probably wrong.",
            fit.all.placed, fit.all.keys, fit.all.by_chance
        ));
        lines.push(identify(pool, surveys, old_file));
        lines.extend((sessions > 0).then(|| format!("Some are PHP sessions, which need --key-prefix {SESSION_PREFIX} with their own file, or --leave {SESSION_PREFIX} with another.")));
        lines.push(
            "For a client that no dialect describes, --anywhere takes items wherever they are."
                .into(),
        );
    } else if !foreign.is_empty() {
        lines.push("some keys do not follow the old ring, and may belong to another ring on the same servers:".into());
        lines.extend(foreign.iter().take(10).map(|&(prefix, keys)| {
            format!("  {} under {}", counted(keys as usize, "key"), quoted(prefix))
        }));
        lines.push("Give --leave PREFIX for each, to leave its keys alone. If the clients store a prefix without hashing it, warm those keys in a run of their own, with --key-prefix.".into());
    } else if !pool.scope.key_prefix.is_empty()
        && fit.all.keys == 0.0
        && total(|survey| survey.listed) > 0
    {
        lines.push(format!("--key-prefix: no key starts with {}.", quoted(&pool.scope.key_prefix)));
    } else {
        return Ok(());
    }
    Err(Failure::Input(lines.join("\n") + "\nNothing was written."))
}

fn identify(pool: &Pool, surveys: &[Survey], old_file: &ServerFile) -> String {
    let mut samples = Vec::new();
    for (node, survey) in surveys.iter().enumerate() {
        let server = pool.old_nodes.iter().position(|&old| old == node);
        let address = server.map(|server| pool.old.servers()[server].address());
        samples.extend(survey.samples.iter().filter_map(|key| Some((key, address?))));
    }
    let found = old_file.investigate(&samples).ok();
    let best = found.as_ref().and_then(|found| found.ranking.first());
    let Some(best) = best.filter(|best| best.matches * 10 >= samples.len() * 8) else {
        return "`ketama identify` finds no dialect that explains a sample of them.".into();
    };
    let mut answer = format!(
        "`ketama identify` explains {} of {} sampled keys with dialect={}",
        best.matches,
        samples.len(),
        best.dialect.map_or("libketama".into(), |dialect| dialect.to_string())
    );
    answer.extend(best.spelling.map(|spelling| format!(", {spelling}")));
    if !best.key_prefix.is_empty() {
        answer += &format!(
            " and --key-prefix {}",
            quoted(&[&pool.scope.key_prefix[..], &best.key_prefix].concat())
        );
    }
    answer + "."
}
