//! One working connection to each server, and what its counters have shown.

use super::evidence::{Hearing, Tick, Witness};
use super::pool::{Node, Pool};
use crate::io::output::Failure;
use crate::memcached::connection::{Activity, Connection};
use crate::memcached::server::Stats;

/// The server can start on these while we write the rest.
const EARLY_SEND_BYTES: usize = 16 << 10;

pub struct Servers {
    /// `None` for a server that is down, or was lost.
    connections: Vec<Option<Connection>>,
    pub witnesses: Vec<Witness>,
    pub hearing: Vec<Hearing>,
    /// The servers that were lost since someone last took this list.
    pub losses: Vec<(Node, Failure)>,
    pub tick: Tick,
}

impl Servers {
    pub fn connect(pool: &Pool) -> Result<Self, Failure> {
        let mut connections: Vec<_> = pool.names.iter().map(|_| None).collect();
        let mut witnesses: Vec<_> = pool.names.iter().map(|_| Witness::default()).collect();
        let checked = |node| {
            let mut connection = pool.connect(node)?;
            Ok((connection.check()?, connection))
        };
        for (node, (stats, connection)) in pool.on_each(checked)? {
            connections[node as usize] = Some(connection);
            witnesses[node as usize].stats = stats;
        }
        let hearing = vec![Hearing::Deaf; connections.len()];
        Ok(Self { connections, witnesses, hearing, losses: Vec::new(), tick: 1 })
    }

    pub fn witness(&self, node: Node) -> &Witness {
        &self.witnesses[node as usize]
    }

    pub fn is_connected(&self, node: Node) -> bool {
        self.connections[node as usize].is_some()
    }

    /// Once they have just been polled, so that the counters owe these connections nothing.
    pub fn disconnect(&mut self) {
        self.connections.fill_with(|| None);
    }

    pub fn replace(&mut self, node: Node, connection: Connection) {
        self.connections[node as usize] = Some(connection);
    }

    pub fn lose(&mut self, node: Node, failure: Failure) {
        self.connections[node as usize] = None;
        self.hearing[node as usize] = Hearing::Deaf;
        self.losses.push((node, failure));
    }

    /// `None` if the server is lost, now or before.
    pub fn with<T>(
        &mut self,
        node: Node,
        work: impl FnOnce(&mut Connection) -> Result<T, Failure>,
    ) -> Option<T> {
        let outcome = work(self.connections[node as usize].as_mut()?);
        outcome.map_err(|failure| self.lose(node, failure)).ok()
    }

    /// Queues a request, whose answer is read with `with` once all have been sent.
    pub fn ask(&mut self, node: Node, ask: impl FnOnce(&mut Connection)) {
        self.with(node, |to| {
            ask(to);
            if to.queued.len() >= EARLY_SEND_BYTES { to.send() } else { Ok(()) }
        });
    }

    /// Sending all the requests before reading any answer lets the servers work side by side.
    pub fn send(&mut self) {
        for node in 0..self.connections.len() as Node {
            self.with(node, Connection::send);
        }
    }

    /// Reads a server's counters. Returns whether it has restarted.
    pub fn poll(&mut self, node: Node) -> bool {
        let read = |to: &mut Connection| Ok((to.stats()?, std::mem::take(&mut to.own)));
        let Some((stats, own)) = self.with(node, read) else { return false };
        self.take_reading(node, stats, own)
    }

    pub fn take_reading(&mut self, node: Node, stats: Stats, own: Activity) -> bool {
        self.tick += 1;
        self.witnesses[node as usize].read(stats, own, self.hearing[node as usize], self.tick)
    }

    /// For work that cannot go on without every server.
    pub fn check(&mut self) -> Result<(), Failure> {
        match self.losses.is_empty() {
            true => Ok(()),
            false => Err(Failure::Several(self.losses.drain(..).map(|loss| loss.1).collect())),
        }
    }
}
