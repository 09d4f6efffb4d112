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
use crate::memcached::meta::{Deleted, is_reachable};

/// Their answers fit in a socket's buffer.
const DELETES_AT_ONCE: usize = 500;
/// How long a server that is said to be down has to answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// The first of the servers that are left out, and that answers after all.
fn first_alive<'a>(pool: &Pool, mut names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    let mut impatient = pool.clone();
    impatient.timeout = PATIENCE;
    let is_up = |node| impatient.connect(node).and_then(|mut to| to.check()).is_ok();
    names.find(|name| pool.node_named(name).is_some_and(is_up))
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
    match first_alive(pool, pool.scope.down.iter().filter(is_asked)) {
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
            if let Some(name) = first_alive(&pool, pool.scope.down.iter()) {
                return drop(sender.send(name.clone()));
            }
        }
    };
    std::thread::Builder::new().spawn(wait)?;
    Ok(receiver)
}

impl Change<'_> {
    /// `known_down` is what the change has gone without so far. This comes before the change records
    /// the new deaths, so that a kill leaves them to be found again.
    pub fn delete_orphans(&mut self, known_down: &[String], stage: Stage) -> Result<(), Failure> {
        let pool = self.pool();
        let before = pool.with_scope(|scope| scope.down = known_down.to_vec())?;
        let was_unused =
            |node| self.record.iter().any(|record| record.died_unused(pool.name(node), NEW));
        let has_died = |&node: &Node| {
            pool.is_down[node as usize] && !before.is_down[node as usize] && !was_unused(node)
        };
        let dead: Vec<Node> = pool.nodes_of(NEW).iter().copied().filter(has_died).collect();
        // A client that keeps copies has written the same to another server.
        if dead.is_empty() || pool.scope.replicas > 0 {
            return Ok(());
        }
        let orphans = pool.on_each(|node| orphans_on(node, &before, &dead, stage))?;
        let (servers, mut deleted) = (&mut self.settler.servers, 0);
        for (node, own) in &orphans {
            if self.arguments.dry_run {
                deleted += own.len() as u64;
                continue;
            }
            for part in own.chunks(DELETES_AT_ONCE) {
                // With no condition: a new CAS value may be only the server's renumbering.
                part.iter().for_each(|key| servers.ask(*node, |to| to.ask_to_delete(key, None)));
                let answers = part.iter().map(|_| servers.with(*node, Connection::deleted));
                deleted += answers.filter(|&answer| answer == Some(Deleted::Yes)).count() as u64;
            }
        }
        servers.check()?;
        self.report.done.in_doubt += deleted;
        if deleted > 0 {
            warn(format_args!(
                "{} became misses: clients may have changed them on the dead server",
                items(deleted)
            ));
        }
        Ok(())
    }
}

fn orphans_on(
    node: Node,
    pool: &Pool,
    dead: &[Node],
    stage: Stage,
) -> Result<Vec<Vec<u8>>, Failure> {
    // While both rings were in use, what stands in for the dead server may be stale as well.
    let is_in_doubt = |ends: [Node; 2]| {
        dead.contains(&ends[NEW]) && (ends[OLD] == node || stage == Stage::Following)
    };
    let mut orphans = Vec::new();
    pool.connect(node)?.list(|item| {
        let is_orphan = |hashed| pool.route(hashed, node).links().any(is_in_doubt);
        if pool.hashed(&item.key).is_some_and(is_orphan) && is_reachable(&item.key) {
            orphans.push(item.key.into_owned());
        }
    })?;
    Ok(orphans)
}
