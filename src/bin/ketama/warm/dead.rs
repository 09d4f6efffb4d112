//! Going on without a dead server.
//!
//! What clients did to a key on a server dies with it. So the key's item on any other server is an
//! *orphan*, which may be stale. The same holds for a server that was left out and has been up again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::agreements::Id;
use super::change::Change;
use super::guards::stop;
use super::journal::{Journal, Record, Stage};
use super::pool::{Node, Pool};
use super::report::items;
use super::rule::{NEW, OLD, SIDES, Side};
use super::settle::Settler;
use crate::io::output::{Failure, printable, warn};
use crate::memcached::connection::Connection;
use crate::memcached::meta::is_reachable;
use crate::memcached::server::Stats;

/// Their answers fit in a socket's buffer.
const DELETES_AT_ONCE: usize = 500;
/// How long a server that is said to be down has to answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The servers that were left out and have been up again, with their counters when first seen so.
pub type Returns = BTreeMap<String, Stats>;

/// The counters of a server that is left out, if it answers after all.
fn sign_of_life(pool: &Pool, name: &str) -> Option<Stats> {
    let mut impatient = pool.clone();
    impatient.timeout = PATIENCE;
    impatient.connect(pool.node_named(name)?).and_then(|mut to| to.check()).ok()
}

pub fn is_back(name: &str) -> String {
    format!(
        "{} was left out with --down, and is up again, so clients may use it unseen. If every client has switched, run --finish. If none has, start afresh with --force and no --down. Otherwise stop that server until the change is finished, and go on; its moved keys become misses.",
        printable(name)
    )
}

/// Clients use a live server though it is left out, and would read stale values there.
pub fn refuse_the_living(
    pool: &Pool,
    journal: Option<(&Journal, &Record)>,
    is_finish: bool,
) -> Result<(), Failure> {
    for name in &pool.scope.down {
        let known = journal.filter(|(_, record)| record.scope.down.contains(name));
        if is_finish && known.is_some() {
            continue;
        }
        let Some(stats) = sign_of_life(pool, name) else { continue };
        let Some((journal, record)) = known else {
            return stop(format!(
                "--down: {} is up. Leave the option out, or stop that server first. Nothing was written.",
                printable(name)
            ));
        };
        let mut record = record.clone();
        record.returns.entry(name.clone()).or_insert(stats);
        journal.save(&record)?;
        return stop(is_back(name));
    }
    Ok(())
}

/// Gets a server that was left out, once one is up again. Its thread asks, since a dead host may take
/// long not to answer.
pub fn await_a_return(pool: Arc<Pool>) -> Result<Receiver<(String, Stats)>, Failure> {
    let (sender, receiver) = channel();
    let wait = move || {
        let living = |name: &String| Some((name.clone(), sign_of_life(&pool, name)?));
        while !pool.scope.down.is_empty() {
            std::thread::sleep(PATIENCE);
            if let Some(server) = pool.scope.down.iter().find_map(living) {
                return drop(sender.send(server));
            }
        }
    };
    std::thread::Builder::new().spawn(wait)?;
    Ok(receiver)
}

impl Change<'_> {
    /// The servers that may have taken this ring's writes with them. `known_down` is what the change
    /// has gone without so far.
    pub fn newly_dead(&self, side: Side, known_down: &[String]) -> Vec<Node> {
        let pool = &self.settler.pool;
        let was_unused =
            |name: &str| self.record.iter().any(|record| record.died_unused(name, side));
        let is_new = |name: &&String| !known_down.contains(name) && !was_unused(name);
        let nodes = pool.scope.down.iter().filter(is_new).filter_map(|name| pool.node_named(name));
        // A client that keeps copies has written the same to another server.
        nodes
            .filter(|node| pool.scope.replicas == 0 && pool.nodes_of(side).contains(node))
            .collect()
    }

    /// This comes before the change records the new deaths, so that a kill leaves them to be found again.
    pub fn delete_orphans(&mut self, known_down: &[String], stage: Stage) -> Result<(), Failure> {
        let dead = SIDES.map(|side| self.newly_dead(side, known_down));
        if stage == Stage::Following && dead.iter().any(|nodes| !nodes.is_empty()) {
            // Both rings were in use, so no other server's item need be the later.
            self.delete_in_doubt(known_down, |_, ends| {
                SIDES.into_iter().any(|side| dead[side].contains(&ends[side]))
            })?;
        } else if !dead[NEW].is_empty() {
            // In two passes, what clients write by the new ring is the later.
            self.delete_in_doubt(known_down, |node, ends| {
                dead[NEW].contains(&ends[NEW]) && ends[OLD] == node
            })?;
        }
        Ok(())
    }

    /// A server that has been up again may have taken writes that were never carried.
    pub fn delete_what_a_return_outdates(&mut self) -> Result<(), Failure> {
        let (pool, earlier) = (self.pool(), std::mem::take(&mut self.returns));
        let (mut used, mut others) = (Vec::new(), Vec::new());
        for name in pool.scope.down.iter().filter(|_| pool.scope.replicas == 0) {
            let present = sign_of_life(&pool, name);
            let may_have_been_used = match (earlier.get(name), present) {
                (first, None) => first.is_some(),
                (Some(first), Some(present)) if !first.is_same_process(&present) => true,
                (_, Some(present)) => present.writes + present.deletes > 0,
            };
            if may_have_been_used {
                used.extend(pool.node_named(name));
            } else {
                others.push(name.clone());
            }
            if let Some(present) = present {
                self.returns.insert(name.clone(), present);
            }
        }
        if used.is_empty() {
            return Ok(());
        }
        self.delete_in_doubt(&others, |_, ends| ends.iter().any(|end| used.contains(end)))
    }

    /// `resume` has put the copies of a dead server's originals in doubt. They must go before a
    /// listing links them to the server that stands in for it, as if a client had written them.
    pub fn settle_links_to_the_dead(&mut self) -> Result<(), Failure> {
        let (pool, agreements) = (&self.settler.pool, &self.settler.agreements);
        let is_old_down = |&id: &Id| pool.is_down[agreements.link(id).nodes[OLD] as usize];
        let links: Vec<Id> = agreements.ids().filter(is_old_down).collect();
        self.settle_all("deleting doubtful copies", links)
    }

    /// Following would delete the originals of a new server that restarted unseen, though perhaps no
    /// client has switched. The journal knows of the restart by now, so this stops only one run.
    pub fn stop_once_for_a_restart(&self) -> Result<(), Failure> {
        let Settler { pool, servers, agreements, .. } = &self.settler;
        let has_restarted_unseen = |&node: &Node| {
            let witness = servers.witness(node);
            let mark = self.record.as_ref().and_then(|record| record.marks.get(pool.name(node)));
            mark.is_some_and(|mark| !mark.stats.is_same_process(&witness.stats))
                && witness.may_hide_a_change(NEW, 0)
                && agreements.ids().any(|id| agreements.link(id).nodes[NEW] == node)
        };
        match pool.live_nodes().find(has_restarted_unseen) {
            Some(node) => stop(format!(
                "{} has restarted since the last run, and clients' writes may have died with it. If no client has switched, keep the originals: run this once with --force in place of --follow. Then, or otherwise, run the same command again; without that pass, its moved keys become misses.",
                printable(pool.name(node))
            )),
            None => Ok(()),
        }
    }

    /// Deletes each item for which that holds of its server and one of its key's links, where the links
    /// are those of a pool with only these servers down.
    fn delete_in_doubt(
        &mut self,
        down: &[String],
        is_in_doubt: impl Fn(Node, [Node; 2]) -> bool + Sync,
    ) -> Result<(), Failure> {
        let pool = self.pool().with_scope(|scope| scope.down = down.to_vec())?;
        let doomed = self.pool().on_each(|node| {
            let is_doomed = |hashed: &[u8]| {
                pool.route(hashed, node).links().any(|ends| is_in_doubt(node, ends))
            };
            let mut keys = Vec::new();
            pool.connect(node)?.list(|item| {
                if pool.hashed(&item.key).is_some_and(is_doomed) && is_reachable(&item.key) {
                    keys.push(item.key.into_owned());
                }
            })?;
            Ok(keys)
        })?;
        let (servers, is_dry) = (&mut self.settler.servers, self.arguments.dry_run);
        for (node, keys) in doomed.iter().filter(|_| !is_dry) {
            for part in keys.chunks(DELETES_AT_ONCE) {
                // With no condition: a new CAS value may be only the server's renumbering.
                part.iter().for_each(|key| servers.ask(*node, |to| to.ask_to_delete(key, None)));
                part.iter().for_each(|_| _ = servers.with(*node, Connection::deleted));
            }
        }
        servers.check()?;
        let count = doomed.iter().map(|(_, keys)| keys.len() as u64).sum();
        self.report.done.in_doubt += count;
        if count > 0 {
            let verb = if is_dry { "would become" } else { "became" };
            warn(format_args!(
                "{} {verb} misses: clients may have changed them on a server that is left out",
                items(count)
            ));
        }
        Ok(())
    }
}
