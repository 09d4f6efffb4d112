//! One turn of the loop: send, wait, take in what has come, and do what is due.

use super::reporter::Once;
use super::state::{Answer, Engine, OnInterrupt, OnLostServer, Stop};
use crate::fault::Fault;
use crate::host::{Host, Signal};
use crate::markers::claim::Replaced;
use crate::notice::Reason;
use crate::pool::Node;
use crate::server::{LOG, Purpose, SOCKETS, Server, WORK, Watch, listing};
use crate::time::{Time, millis, seconds};
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// In ticks. The counters and the marker both tell of a restart or a flush, within this time.
const SAME_EMPTYING: u32 = 500;

impl<H: Host> Engine<'_, H> {
    pub async fn turn(&mut self) -> Result<(), Stop> {
        // The process may have been paused, and no write may go out under a lease that has lapsed.
        self.read_clock();
        if !self.is_to_suspend {
            let (sync, mut context) = self.sync_in_context();
            sync.schedule(&mut context);
        }
        self.servers.iter_mut().for_each(|server| server.flush(self.host));
        let mut sockets = std::mem::take(&mut self.buffers.sockets);
        self.host.wait(self.timers.next, &mut sockets).await;
        for socket in sockets.drain(..) {
            self.receive(socket / SOCKETS, socket % SOCKETS);
        }
        self.buffers.sockets = sockets;
        self.take_signal();
        self.suspend_if_due();
        self.read_clock();
        if self.now >= self.timers.next {
            self.run_timers();
        }
        if self.sync.is_out_of_memory() {
            self.stop.push(Reason::OutOfMemory);
        }
        if self.stop.is_empty() { Ok(()) } else { Err(std::mem::take(&mut self.stop)) }
    }

    pub async fn until(&mut self, holds: impl Fn(&Self) -> bool) -> Result<(), Stop> {
        while !holds(self) {
            self.turn().await?;
        }
        Ok(())
    }

    /// Turns until the pairs and the clients have been reviewed once more. Little changes between
    /// two such rounds, and there may be very many turns.
    pub async fn next_round(&mut self) -> Result<(), Stop> {
        let last = self.timers.pairs;
        self.until(|engine| engine.timers.pairs != last).await
    }

    /// Sends the requests, and returns their answers, with `None` from a server that is lost.
    pub async fn ask<'r>(
        &mut self,
        requests: impl IntoIterator<Item = (Node, Request<'r>)>,
    ) -> Result<Vec<Option<Reply>>, Stop> {
        // A run that was stopped while it waited may still get earlier answers.
        let first = self.answers.len();
        for (node, request) in requests {
            if self.servers[node].is_up() {
                self.servers[node].ask(Purpose::Query(self.answers.len()), request, self.now);
                self.answers.push(Answer::Awaited);
            } else {
                self.answers.push(Answer::ServerLost);
            }
        }
        let is_awaited = |answer: &Answer| matches!(answer, Answer::Awaited);
        self.until(|engine| !engine.answers[first..].iter().rev().any(is_awaited)).await?;
        let reply = |answer| if let Answer::Given(reply) = answer { Some(reply) } else { None };
        Ok(self.answers.drain(first..).map(reply).collect())
    }

    fn read_clock(&mut self) {
        let last = std::mem::replace(&mut self.now, self.host.now());
        if self.now - last > listing::STALL {
            self.servers.iter_mut().for_each(Server::note_stall);
        }
    }

    /// The jobs end first. A write that went out afterwards might find the change ended by another run.
    fn suspend_if_due(&mut self) {
        if self.is_to_suspend && !self.sync.has_jobs() {
            self.is_to_suspend = false;
            // A memcached before 1.6.19 hangs while its listing goes unread.
            self.servers.iter_mut().for_each(|server| server.end_listing(self.host));
            self.host.suspend();
        }
    }

    fn take_signal(&mut self) {
        match (self.host.take_signal(), self.on_interrupt) {
            (Some(Signal::Suspend), _) => self.is_to_suspend = true,
            (Some(Signal::Interrupt), OnInterrupt::Stop) => {
                self.on_interrupt = OnInterrupt::Ignore;
                self.stop.push(Reason::Interrupted { is_settled: false });
            }
            (Some(Signal::Interrupt), OnInterrupt::Note) => self.on_interrupt = OnInterrupt::Noted,
            _ => {}
        }
    }

    fn receive(&mut self, node: Node, channel: usize) {
        if !self.servers[node].is_open(channel) {
            return;
        }
        let was_lost = self.servers[node].fault().is_some();
        let last_emptying = self.servers[node].epoch().last().emptying;
        let received = self.servers[node].receive(channel, self.host, &self.settings);
        // Only a time after the read is sure to be later than every line in it.
        self.read_clock();
        let taken = match channel {
            WORK => self.take_replies(node),
            LOG => self.read_log(node),
            _ => self.take_listing(node),
        };
        // The end of a listing, or a refused log, closes that connection.
        let is_over = channel != WORK && !self.servers[node].is_open(channel);
        if let Err(fault) = taken.and(if is_over { Ok(()) } else { received }) {
            return self.handle_fault(node, fault);
        }
        let is_back = was_lost && self.servers[node].is_up();
        let emptying = self.servers[node].epoch().last().emptying;
        let is_emptied = emptying > last_emptying
            && (last_emptying == 0 || emptying - last_emptying > SAME_EMPTYING);
        if !(is_back || is_emptied) || self.claim.is_none() || !self.needed.contains(&node) {
            return;
        }
        let server = self.pool.name(node);
        if is_emptied && self.phase.has_been_ready() {
            self.warn(Reason::ServerEmptied { server: server.clone() });
        }
        match self.servers[node].watch().clone() {
            Watch::Refused(answer) if is_back => self.warn(Reason::Unwatched { server, answer }),
            _ if is_back => self.warn(Reason::ServerReturned { server }),
            _ => {}
        }
    }

    fn take_replies(&mut self, node: Node) -> Result<(), Fault> {
        let mut replies = std::mem::take(&mut self.buffers.replies);
        let outcome =
            self.servers[node].take_replies(self.host, &self.settings, self.now, &mut replies);
        // No job may take a new doubt for an undecided one, if it can be decided at once.
        self.judge_doubts(node);
        for (purpose, reply) in replies.drain(..) {
            self.dispatch(node, purpose, Some(reply));
        }
        self.buffers.replies = replies;
        outcome
    }

    fn dispatch(&mut self, node: Node, purpose: Purpose, reply: Option<Reply>) {
        match purpose {
            Purpose::Query(number) => {
                self.answers[number] = reply.map_or(Answer::ServerLost, Answer::Given)
            }
            Purpose::Heartbeat | Purpose::OwnMarker | Purpose::PeerMarker => {
                if let (Some(claim), Some(reply)) = (&mut self.claim, reply)
                    && let Err(replaced) =
                        claim.take_reply(node, &mut self.servers[node], purpose, reply, self.now)
                {
                    self.give_way(replaced);
                }
            }
            _ => {
                let (sync, mut context) = self.sync_in_context();
                sync.take_reply(&mut context, purpose, reply);
            }
        }
    }

    /// From now on we write nothing, not even a marker.
    pub fn give_way(&mut self, Replaced(by): Replaced) {
        self.stop.push(Reason::Replaced { by });
        self.claim = None;
    }

    fn handle_fault(&mut self, node: Node, fault: Fault) {
        if let Some(claim) = &mut self.claim {
            claim.note_connection_lost(node);
        }
        let is_news = self.servers[node].fault().is_none() && self.claim.is_some();
        for purpose in self.servers[node].close(self.host, Some(fault.clone()), self.now) {
            self.dispatch(node, purpose, None);
        }
        let server = self.pool.name(node);
        match self.on_lost_server {
            _ if !self.needed.contains(&node) => {}
            OnLostServer::Stop => self.stop.push(Reason::Server { server, fault }),
            OnLostServer::Wait if is_news => self.warn(Reason::ServerLost { server, fault }),
            OnLostServer::Wait => {}
        }
    }

    /// Beyond a hundred servers or so, asking each as often would take most of our time.
    pub(super) fn usual_probe_interval(&self) -> Time {
        self.options.probe_interval * (self.servers.len() as u32).max(128) / 128
    }

    /// While the run waits only for the logs, they are probed more often.
    pub(super) fn probe_faster(&mut self) {
        self.timers.fast_probes_end = self.now + millis(300);
        self.timers.next = self.now;
        self.servers.iter_mut().for_each(|server| server.probe_now(self.now));
    }

    fn set_intervals(&mut self) {
        let usual = self.usual_probe_interval();
        let fast = usual * (self.servers.len() as u32).clamp(8, 128) / 128;
        let (probes, counters) = match self.now < self.timers.fast_probes_end {
            true => (fast, 2 * fast),
            false => (usual, 16 * usual),
        };
        self.settings.probe_interval = probes;
        self.settings.counters_interval = counters.min(seconds(1)).min(self.options.timeout / 2);
        self.timers.next = self.now + (probes / 4).min(millis(50));
    }

    fn run_timers(&mut self) {
        let now = self.now;
        self.set_intervals();
        let elapsed = now - std::mem::replace(&mut self.timers.last, now);
        if elapsed > self.options.timeout / 2 {
            self.settings.stalled_until = now;
        }
        self.pool.nodes().for_each(|node| self.run_server_timers(node));
        self.sync.allow(self.options.rate, elapsed);
        if now >= self.timers.pairs {
            self.timers.pairs = now + Time::from_micros(1 + 2 * self.sync.pairs().len() as u64);
            self.review();
        }
        if let Some(claim) = &mut self.claim {
            claim.send_heartbeats(&mut self.servers, self.usage.holds(), now);
            claim.ask_for_peers(&self.pool, &mut self.servers, now);
        }
    }

    fn run_server_timers(&mut self, node: Node) {
        if self.pool.is_alias(node) {
            return;
        }
        if let Err(fault) = self.servers[node].run_timers(self.host, &self.settings, self.now) {
            self.handle_fault(node, fault);
        } else if self.pool.is_down(node) && self.servers[node].is_up() {
            self.note_return(node);
        } else if self.servers[node].listing().blocked_for() > self.options.timeout
            && self.reporter.is_new(Once::CrawlerBusy(node))
        {
            self.warn(Reason::CrawlerBusy { server: self.pool.name(node) });
        }
    }

    /// Clients use a server that answers, so its keys can no longer be followed on their fallback servers.
    fn note_return(&mut self, node: Node) {
        let server = self.pool.name(node);
        if let Some(claim) = &mut self.claim
            && !claim.marker().rerouted.contains(&server)
        {
            claim.marker_mut().rerouted.push(server.clone());
            self.stop.push(Reason::ServerBack { server });
        }
    }

    pub fn close(&mut self) {
        for server in &mut self.servers {
            server.close(self.host, None, self.now);
        }
    }
}
