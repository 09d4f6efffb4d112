//! Going on without a dead server.
//!
//! An *orphan* is an original whose new server has died since clients could switch. What they did to
//! the key there died with it, so the original may be stale, and they may now fall back on it.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::change::Change;
use super::guards::stop;
use super::journal::Stage;
use super::pool::{Node, Pool};
use super::report::items;
use super::rule::{NEW, OLD};
use crate::io::output::{Failure, printable, warn};
use crate::memcached::connection::Connection;
use crate::memcached::meta::is_reachable;
use crate::memcached::server::Stats;

/// Their answers fit in a socket's buffer.
const DELETES_AT_ONCE: usize = 500;
/// How long a server that is said to be down has to answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The counters of a server that is left out, if it answers after all.
fn sign_of_life(pool: &Pool, name: &str) -> Option<Stats> {
    let mut impatient = pool.clone();
    impatient.timeout = PATIENCE;
    impatient.connect(pool.node_named(name)?).and_then(|mut to| to.check()).ok()
}

pub fn is_back(name: &str) -> String {
    format!(
        "{} was left out with --down, and is up again, so clients may use it unseen. If every client has switched, run --finish. If none has, start afresh with --force and no --down. Otherwise stop that server until the change is finished.",
        printable(name)
    )
}

/// Clients use a live server though it is left out, and would read stale values there.
pub fn refuse_the_living(
    pool: &Pool,
    known_down: &[String],
    is_finish: bool,
) -> Result<(), Failure> {
    let is_asked = |name: &&String| !(is_finish && known_down.contains(name));
    match pool.scope.down.iter().filter(is_asked).find(|name| sign_of_life(pool, name).is_some()) {
        Some(name) if known_down.contains(name) => stop(is_back(name)),
        Some(name) => stop(format!(
            "--down: {} is up. Leave the option out, or stop that server first. Nothing was written.",
            printable(name)
        )),
        None => Ok(()),
    }
}

/// Gets the name of a server that was left out, once one is up again. Its thread asks, since a dead
/// host may take long not to answer.
pub fn await_a_return(pool: Arc<Pool>) -> Result<Receiver<String>, Failure> {
    let (sender, receiver) = channel();
    let wait = move || {
        while !pool.scope.down.is_empty() {
            std::thread::sleep(PATIENCE);
            if let Some(name) =
                pool.scope.down.iter().find(|name| sign_of_life(&pool, name).is_some())
            {
                return drop(sender.send(name.clone()));
            }
        }
    };
    std::thread::Builder::new().spawn(wait)?;
    Ok(receiver)
}

impl Change<'_> {
    /// The new ring's servers that may have taken clients' writes with them. `known_down` is what the
    /// change has gone without so far.
    pub fn newly_dead(&self, known_down: &[String]) -> Vec<Node> {
        let pool = &self.settler.pool;
        let was_unused =
            |name: &str| self.record.iter().any(|record| record.died_unused(name, NEW));
        let is_new = |name: &&String| !known_down.contains(name) && !was_unused(name);
        let nodes = pool.scope.down.iter().filter(is_new).filter_map(|name| pool.node_named(name));
        // A client that keeps copies has written the same to another server.
        nodes.filter(|node| pool.scope.replicas == 0 && pool.nodes_of(NEW).contains(node)).collect()
    }

    /// This comes before the change records the new deaths, so that a kill leaves them to be found again.
    pub fn delete_orphans(&mut self, known_down: &[String], stage: Stage) -> Result<(), Failure> {
        let dead = self.newly_dead(known_down);
        if dead.is_empty() {
            return Ok(());
        }
        // While both rings were in use, what stands in for the dead server may be stale as well.
        self.delete_in_doubt(known_down, |node, ends| {
            dead.contains(&ends[NEW]) && (ends[OLD] == node || stage == Stage::Following)
        })
    }

    /// An old server that is up again may have taken writes that were never carried.
    pub fn delete_what_a_return_outdates(&mut self) -> Result<(), Failure> {
        let pool = self.pool();
        let was_used = |name: &String| {
            sign_of_life(&pool, name).is_some_and(|stats| stats.writes + stats.deletes > 0)
        };
        let (used, still_down): (Vec<String>, Vec<String>) =
            pool.scope.down.iter().cloned().partition(was_used);
        if used.is_empty() {
            return Ok(());
        }
        self.delete_in_doubt(&still_down, |node, ends| {
            ends[NEW] == node && used.iter().any(|name| name == pool.name(ends[OLD]))
        })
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
