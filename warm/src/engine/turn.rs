//! One turn of the loop: send, wait, take in what has come, and do what is due.

use super::state::{Engine, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::notice::Reason;
use crate::options::Mode;
use crate::pool::Node;
use crate::server::{LOG, Purpose, SOCKETS, State, WORK};
use crate::side::NEW;
use crate::time::{Time, seconds, tick};
use crate::wire::reply::Reply;
use crate::wire::request::Request;

impl<H: Host> Engine<'_, H> {
    pub async fn turn(&mut self) -> Result<(), Stop> {
        // The process may have been paused, and no write may go out under a lease that has lapsed.
        self.now = self.host.now();
        let (sync, mut context) = self.sync();
        sync.schedule(&mut context);
        self.servers.iter_mut().for_each(|server| server.flush(self.host));
        let mut ready = std::mem::take(&mut self.ready);
        self.host.wait(self.timers.next, &mut ready).await;
        for socket in ready.drain(..) {
            self.now = self.host.now();
            let (node, channel) = (socket / SOCKETS, socket % SOCKETS);
            if self.servers[node].is_open(channel) {
                self.receive(node, channel);
            }
        }
        (self.ready, self.now) = (ready, self.host.now());
        if self.sync.has_seen_new_write {
            self.note_switch();
        }
        if self.now >= self.timers.next {
            self.run_timers();
        }
        if self.sync.is_out_of_memory {
            self.stop.push(Reason::OutOfMemory);
        } else if self.host.is_interrupted() && !self.is_stopping {
            self.is_stopping = true;
            self.stop.push(Reason::Interrupted { is_settled: false });
        }
        if self.stop.is_empty() { Ok(()) } else { Err(std::mem::take(&mut self.stop)) }
    }

    pub async fn until(&mut self, holds: impl Fn(&Self) -> bool) -> Result<(), Stop> {
        while !holds(self) {
            self.turn().await?;
        }
        Ok(())
    }

    /// Returns the number of its answer, for `answers`.
    pub fn query(&mut self, node: Node, request: Request) -> usize {
        let is_up = self.servers[node].is_up();
        if is_up {
            self.servers[node].ask(Purpose::Query(self.answers.len() as u32), request, self.now);
        }
        self.answers.push((!is_up).then_some(None));
        self.answers.len() - 1
    }

    /// The answers to the queries so far, with `None` from a server that was lost.
    pub async fn answers(&mut self) -> Result<Vec<Option<Reply>>, Stop> {
        self.until(|engine| engine.answers.iter().rev().all(Option::is_some)).await?;
        Ok(self.answers.drain(..).flatten().collect())
    }

    fn receive(&mut self, node: Node, channel: usize) {
        let (was_lost, emptied) =
            (self.servers[node].fault.is_some(), self.servers[node].epoch.emptied);
        let last_reset = self.servers[node].epoch.last_reset;
        let received = self.servers[node].receive(channel, self.host, &self.settings);
        let taken = match channel {
            WORK => {
                let mut replies = std::mem::take(&mut self.replies);
                let outcome = self.servers[node].take_replies(
                    self.host,
                    &self.settings,
                    self.now,
                    &mut replies,
                );
                if self
                    .possible_switches
                    .get(&node)
                    .is_some_and(|&heard| self.servers[node].alive_at >= heard)
                {
                    self.possible_switches.clear();
                    self.note_new_ring_heard();
                }
                replies
                    .drain(..)
                    .for_each(|(purpose, reply)| self.dispatch(node, purpose, Some(reply)));
                self.replies = replies;
                outcome
            }
            LOG => {
                self.read_log(node);
                Ok(())
            }
            _ => self.take_listing(node),
        };
        // The end of a listing or a refused log closes that connection.
        let is_over = channel != WORK && !self.servers[node].is_open(channel);
        if let Err(fault) = taken.and(if is_over { Ok(()) } else { received }) {
            return self.handle_fault(node, fault);
        }
        if self.marker.is_none() || !self.pool.is_used(node) {
            return;
        }
        if was_lost && self.servers[node].is_up() {
            let server = self.pool.name(node);
            match self.servers[node].log_refusal.clone() {
                // Our own last watcher may not have been noticed to be gone yet.
                Some(answer) if answer.starts_with("WATCHER_") => {
                    self.servers[node].fault = Some(Fault::ConnectionLimit);
                    return self.handle_fault(node, Fault::ConnectionLimit);
                }
                Some(answer) => self.warn(Reason::Unwatched { server, answer }),
                None => self.warn(Reason::ServerReturned { server }),
            }
        }
        let epoch = &self.servers[node].epoch;
        // By the next run, counters that were reset may have risen to where they stood.
        if (epoch.emptied, epoch.last_reset) != (emptied, last_reset) {
            (self.leases[node].checkpoint, self.leases[node].next_checkpoint) = (None, None);
        }
        if epoch.emptied != emptied {
            // The counters and the marker both tell of it.
            if !self.sync.is_copying_afresh && (emptied == 0 || self.tick() - emptied > 500) {
                let has_copies =
                    self.sync.pairs.iter().any(|pair| {
                        pair.ends.nodes[NEW] == node && pair.table.ids().next().is_some()
                    });
                self.has_lost_copies |= self.ready_at.is_some() && has_copies;
                self.warn(Reason::ServerEmptied { server: self.pool.name(node) });
            }
        }
    }

    fn dispatch(&mut self, node: Node, purpose: Purpose, reply: Option<Reply>) {
        match purpose {
            Purpose::Query(number) => self.answers[number as usize] = Some(reply),
            Purpose::Heartbeat | Purpose::OwnMarker | Purpose::PeerMarker => {
                self.take_marker_reply(node, purpose, reply)
            }
            _ => {
                let (sync, mut context) = self.sync();
                sync.take_reply(&mut context, purpose, reply);
            }
        }
    }

    fn handle_fault(&mut self, node: Node, fault: Fault) {
        self.possible_switches.remove(&node);
        self.leases[node].note_connection_lost();
        let is_new_event = self.servers[node].fault.is_none();
        for purpose in self.servers[node].close(self.host, Some(fault.clone()), self.now) {
            self.dispatch(node, purpose, None);
        }
        let server = self.pool.name(node);
        match (self.waits_for_lost_servers, self.pool.is_used(node)) {
            (false, true) => self.stop.push(Reason::Server { server, fault }),
            (true, true) if is_new_event && self.marker.is_some() => {
                self.warn(Reason::ServerLost { server, fault })
            }
            _ => {}
        }
    }

    /// Beyond a hundred servers or so, asking each as often would take most of our time.
    pub fn usual_probe_interval(&self) -> Time {
        self.options.probe_interval * (self.servers.len() as u32).max(128) / 128
    }

    fn run_timers(&mut self) {
        let (now, count, usual) =
            (self.now, self.servers.len() as u32, self.usual_probe_interval());
        let probes_fast = now < self.timers.fast_probes_end;
        let interval = if probes_fast { usual * count.clamp(8, 128) / 128 } else { usual };
        (self.settings.probe_interval, self.settings.counters_interval) =
            (interval, (interval * if probes_fast { 2 } else { 16 }).min(seconds(1)));
        self.timers.next = now + (interval / 4).min(seconds(1) / 20);
        let elapsed = now - std::mem::replace(&mut self.timers.last, now);
        if elapsed > self.options.timeout / 2 {
            self.settings.stalled_until = now;
        }
        for node in self.pool.nodes() {
            if self.pool.canonical[node] != node {
                continue;
            } else if let Err(fault) = self.servers[node].run_timers(self.host, &self.settings, now)
            {
                self.handle_fault(node, fault);
            } else if self.pool.is_down[node] && self.servers[node].state == State::Up {
                self.note_return(node);
            }
        }
        let (sync, context) = self.sync();
        sync.check_cas_bounds(&context);
        self.sync.allow(self.options.rate, elapsed);
        if now >= self.timers.pairs {
            self.timers.pairs = now + Time::from_micros(1 + 2 * self.sync.pairs.len() as u64);
            self.begin_listings();
            let (sync, context) = self.sync();
            sync.run_timers(&context);
            self.advance_checkpoints();
        }
        self.update_status();
        self.send_heartbeats();
    }

    /// Clients use a server that answers, so its keys can no longer be followed on their stand-ins.
    fn note_return(&mut self, node: Node) {
        let server = self.pool.name(node);
        if let Some(marker) =
            self.marker.as_mut().filter(|marker| !marker.rerouted.contains(&server))
        {
            marker.rerouted.push(server.clone());
            self.stop.push(Reason::ServerBack { server });
        }
    }

    /// A client has been seen to use the new ring.
    pub fn note_switch(&mut self) {
        let Some(marker) = self.marker.as_mut().filter(|marker| !marker.has_switched) else {
            return;
        };
        marker.has_switched = true;
        (self.timers.marker, self.timers.next, self.timers.pairs) = (self.now, self.now, self.now);
        let was_copying_afresh = std::mem::take(&mut self.sync.is_copying_afresh);
        marker.is_mixed |= was_copying_afresh;
        // The operator's word had excused whatever went unheard on the new side.
        for epoch in self.servers.iter_mut().map(|server| &mut server.epoch) {
            if was_copying_afresh && epoch.last_doubt(NEW).is_some() {
                epoch.doubt_side(NEW, 0, tick(self.now));
            }
        }
        if was_copying_afresh || self.sync.has_barred {
            self.sync.urgent_since = tick(self.now);
        }
        let policy = &mut self.sync.policy;
        (policy.is_new_ring_in_use, policy.is_mixed) = (true, policy.is_mixed || marker.is_mixed);
        policy.carries_both_ways = self.options.mode == Mode::Follow && !policy.deletes_originals;
        if was_copying_afresh && policy.carries_both_ways {
            self.warn(Reason::SwitchedEarly);
        }
    }
}
