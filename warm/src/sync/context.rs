//! What the jobs work with.

use crate::markers::lease::Lease;
use crate::phase::Phase;
use crate::pool::{Node, Pool};
use crate::rule::Policy;
use crate::server::Server;
use crate::time::Time;
use crate::usage::Usage;

pub struct Context<'c, 'a> {
    pub pool: &'c Pool<'a>,
    pub servers: &'c mut [Server],
    /// Empty unless this run has claimed the change.
    pub leases: &'c [Lease],
    pub usage: &'c Usage,
    pub phase: Phase,
    pub now: Time,
    /// Seconds since 1970 at the start of the run.
    pub started: u32,
}

impl Context<'_, '_> {
    pub fn may_write(&self, node: Node) -> bool {
        self.servers[node].is_up()
            && self.leases.get(node).is_some_and(|lease| lease.is_held(self.now))
    }

    pub fn policy(&self) -> Policy {
        match self.phase.ends_on() {
            _ if !self.usage.has_switched() => Policy::BeforeSwitch,
            Some(ring) => Policy::EndingOn(ring),
            None => Policy::BothWays,
        }
    }

    /// In seconds since 1970.
    pub fn date_at(&self, time: Time) -> u32 {
        self.started.saturating_add(time.as_secs() as u32)
    }
}
