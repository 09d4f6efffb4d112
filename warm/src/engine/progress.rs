//! Waiting until all is settled, and telling the operator how it goes meanwhile.

use std::time::Duration;

use super::state::{Engine, Stop};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::pool::Node;
use crate::report::Stage;
use crate::server::Server;
use crate::sync::pair::Pair;
use crate::time::{Tick, seconds};

const STATUS_INTERVAL: Duration = seconds(2);
const PROGRESS_INTERVAL: Duration = seconds(3);
/// With more lag than this, a follower is not ready.
const LOW_LAG: Duration = seconds(1);
const MOST_CLIENTS_IN_MARKER: usize = 32;

impl<H: Host> Engine<'_, H> {
    /// A run that is stopping does not wait for a lost server.
    fn all_servers(&self, holds: impl Fn(Node, &Server) -> bool) -> bool {
        self.used_servers().all(|(node, server)| {
            holds(node, server) || (self.is_stopping && server.fault.is_some())
        })
    }

    fn all_pairs(&self, holds: impl Fn(&Pair) -> bool) -> bool {
        let is_lost =
            |pair: &Pair| pair.ends.nodes.iter().any(|&node| self.servers[node].fault.is_some());
        self.sync.pairs.iter().all(|pair| holds(pair) || (self.is_stopping && is_lost(pair)))
    }

    /// Settles all that happened before `goal`.
    pub async fn settle_until(&mut self, goal: Tick) -> Result<(), Stop> {
        loop {
            self.sync.goal = Some(goal);
            self.probe_faster();
            let mut checked = self.timers.pairs;
            loop {
                self.turn().await?;
                // Nothing below changes between two rounds of the pairs, and there may be very many.
                if std::mem::replace(&mut checked, self.timers.pairs) != self.timers.pairs
                    && self.all_servers(|_, server| server.listing.known_until >= goal)
                    && self.all_pairs(|pair| pair.has_reached(goal) && pair.overdue.is_none())
                {
                    break;
                }
            }
            self.drain_logs().await?;
            if self.all_pairs(|pair| pair.overdue.is_none()) {
                self.sync.goal = None;
                return Ok(());
            }
        }
    }

    /// Takes in all that the servers have logged so far, and waits for a heartbeat, which shows a flush.
    pub async fn catch_up_with_logs(&mut self) -> Result<(), Stop> {
        let since = self.tick() + 1;
        self.probe_faster();
        self.announce(|_| {}).await?;
        self.until(|engine| {
            engine.all_servers(|_, server| server.epoch.log_complete_until >= since)
        })
        .await
    }

    async fn drain_logs(&mut self) -> Result<(), Stop> {
        self.catch_up_with_logs().await?;
        let (heard, checked) = (self.tick(), self.timers.pairs);
        let is_drained = |pair: &Pair| pair.oldest_mark.is_none_or(|oldest| oldest > heard);
        self.until(|engine| engine.timers.pairs != checked && engine.all_pairs(is_drained)).await
    }

    /// Settles all that has happened so far, and makes that the checkpoint.
    pub async fn settle_all(&mut self) -> Result<(), Stop> {
        self.catch_up_with_logs().await?;
        self.take_checkpoints();
        self.settle_until(self.tick()).await
    }

    fn log_lag(&self) -> Duration {
        self.used_servers().map(|(_, server)| server.lag(self.now)).max().unwrap_or_default()
    }

    /// How long a write may now take to reach its other server.
    pub fn lag(&self) -> Duration {
        self.log_lag() + self.sync.lag(self.now)
    }

    pub fn is_keeping_up(&self) -> bool {
        self.is_whole() && self.lag() < LOW_LAG
    }

    pub fn update_status(&mut self) {
        let has_no_log = |(_, server): (Node, &Server)| {
            server.wants_log && !(server.is_up() && server.is_watched())
        };
        if self.used_servers().any(has_no_log) || self.log_lag() > 2 * LOW_LAG {
            self.usage.restart_quiet_timer(self.now);
        }
        if self.ready_at.is_none()
            || self.marker.as_ref().is_some_and(|marker| marker.stage >= Stage::Finishing)
        {
            return self.show_progress();
        }
        // The first client to switch would cost those keys' originals too.
        let is_cold = self.has_lost_copies && !self.sync.policy.is_new_ring_in_use;
        let (is_ready, quiet) = (
            self.is_keeping_up() && !is_cold && !self.usage.is_wrong_ring_in_use(self.now),
            self.usage.quiet_for(self.options.quiet_for, self.now),
        );
        let is_unwatched = self.used_servers().any(|(_, server)| server.log_refusal.is_some());
        let Some(marker) = self.marker.as_mut().filter(|marker| !marker.has_ended) else { return };
        marker.is_unwatched = is_unwatched;
        let has_changed = marker.traffic.ready != is_ready;
        if has_changed || std::mem::replace(&mut marker.quiet, quiet) != quiet {
            self.timers.marker = self.now;
        }
        if has_changed || self.now >= self.timers.status {
            self.show_status(is_ready, has_changed);
        }
    }

    fn show_status(&mut self, is_ready: bool, has_changed: bool) {
        self.timers.status = self.now + STATUS_INTERVAL;
        let mut traffic = self.usage.take_traffic();
        (traffic.ready, traffic.lag_seconds) = (is_ready, self.lag().as_secs_f64());
        let sweep =
            self.sync.pairs.iter().map(|pair| pair.sweep_duration).max().unwrap_or_default();
        self.host.emit(Event::Status { traffic: traffic.clone(), sweep });
        if has_changed && self.is_whole() && !self.is_keeping_up() {
            self.warn(Reason::Behind { lag: self.lag() });
        }
        if self.usage.has_wrong_ring()
            && traffic.wrong_ring_requests > 0
            && !std::mem::replace(&mut self.has_warned_of_wrong_ring, true)
        {
            self.warn(self.wrong_ring(traffic.wrong_ring_clients.clone()));
        }
        for (node, (items, answer)) in std::mem::take(&mut self.sync.refusals) {
            self.warn(Reason::ItemsRefused { server: self.pool.name(node), items, answer });
        }
        let has_dropped = |(node, server): (Node, &Server)| {
            (Some(server.epoch.last_drop) > self.ready_at).then_some(node)
        };
        let dropping = self.used_servers().find_map(has_dropped);
        if let Some(node) =
            dropping.filter(|_| !std::mem::replace(&mut self.has_warned_of_drops, true))
        {
            self.warn(Reason::LinesDropped { server: self.pool.name(node) });
        }
        traffic.old_ring_clients.truncate(MOST_CLIENTS_IN_MARKER);
        traffic.wrong_ring_clients.truncate(MOST_CLIENTS_IN_MARKER);
        self.marker.iter_mut().for_each(|marker| marker.traffic = traffic.clone());
    }

    pub fn wrong_ring(&self, clients: Vec<String>) -> Reason {
        let samples =
            self.usage.misrouted().map(|(key, &node)| (key.clone(), self.pool.name(node)));
        Reason::WrongRing { clients, samples: samples.collect() }
    }

    fn show_progress(&mut self) {
        if self.now < self.timers.progress.max(PROGRESS_INTERVAL) {
            return;
        }
        self.timers.progress = self.now + PROGRESS_INTERVAL;
        let (task, began, swept_before) = self.progress;
        let sweeps = self.sync.pairs.iter().filter_map(|pair| pair.sweep.as_ref());
        let unswept: u64 = sweeps.map(|sweep| u64::from(sweep.end - sweep.next)).sum();
        let (done, total) = if self
            .surveys
            .iter()
            .enumerate()
            .any(|(node, it)| !it.is_complete && self.pool.is_used(node))
        {
            let listed = self.used_servers().filter(|(node, _)| {
                self.surveys[*node].listed > 0 || !self.surveys[*node].is_complete
            });
            listed.fold((0, 0), |sum, (node, server)| {
                (sum.0 + self.surveys[node].listed, sum.1 + server.epoch.counters().items)
            })
        } else {
            let done = self.sync.swept_links - swept_before;
            (done, done + unswept)
        };
        let left = (done > 0 && total > done)
            .then(|| (self.now - began).mul_f64((total - done) as f64 / done as f64));
        self.host.emit(Event::Progress { task, done, total: total.max(done), left });
    }
}
