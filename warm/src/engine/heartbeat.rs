//! Writing our marker to the servers, and reading the other parts'.

use super::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::{self, Checkpoint, HEARTBEAT, LAPSE_SECONDS, LIFETIME, Marker, StoredMarker};
use crate::notice::Reason;
use crate::pool::Node;
use crate::report::Stage;
use crate::server::Purpose;
use crate::side::NEW;
use crate::time::{Time, millis, seconds, tick};
use crate::wire::counters::Activity;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// Every server has every part's marker, so a few are enough to ask.
const SERVERS_ASKED_FOR_PEERS: usize = 3;

fn was_read_lately(peer: &StoredMarker, now: Time) -> bool {
    now - peer.read_at < seconds(LAPSE_SECONDS.into())
}

impl<H: Host> Engine<'_, H> {
    /// Changes our marker, and waits until each server that is up has it.
    pub async fn announce(&mut self, change: impl FnOnce(&mut Marker)) -> Result<(), Stop> {
        let Some(marker) = &mut self.marker else { return Ok(()) };
        change(marker);
        let serial = marker.serial + 1;
        self.timers.marker = self.now;
        self.send_heartbeats();
        let has_it = |engine: &Self, node: Node| {
            engine.leases[node].renewed.is_some_and(|renewed| renewed.1 >= serial)
                || !engine.servers[node].is_up()
        };
        self.until(|engine| engine.marked_nodes.iter().all(|&node| has_it(engine, node))).await
    }

    pub fn send_heartbeats(&mut self) {
        let Some(marker) = &mut self.marker else { return };
        if self.now >= self.timers.marker {
            (self.timers.marker, marker.serial) = (self.now + HEARTBEAT, marker.serial + 1);
        }
        for &node in &self.marked_nodes {
            let (lease, server) = (&mut self.leases[node], &mut self.servers[node]);
            if server.is_up()
                && lease.sent.is_none()
                && lease.renewed.is_none_or(|renewed| renewed.1 < marker.serial)
            {
                // The next run must not take what we have done since for clients' doing, nor this very write.
                let own = Activity { writes: server.own.writes + 1, ..server.own };
                let (latest, is_cas) = (server.epoch.counters(), lease.cas.is_some());
                marker.checkpoint = lease.checkpoint.map(|it| Checkpoint {
                    counters: it.counters.with(own).raised_to(&latest, is_cas.into()),
                    ..it
                });
                marker.connections = server.clients.connections_of_warm();
                let (key, expiry) = (
                    marker::key(&marker.scope, marker.part.number),
                    if marker.has_ended { 0 } else { LIFETIME },
                );
                let request = Request::Store {
                    key: &key,
                    is_binary: false,
                    value: &marker.to_bytes(),
                    flags: 0,
                    expiry,
                    over: lease.cas,
                };
                server.ask(Purpose::Heartbeat, request, self.now);
                lease.sent = Some((self.now, marker.serial));
            }
        }
        if marker.part.of > 1 && self.now >= self.timers.peers {
            self.timers.peers = self.now + millis(250);
            // A marker that has been evicted cannot be seen to lapse.
            for peer in self.peers.values_mut() {
                peer.is_live &= was_read_lately(peer, self.now);
            }
            let servers = self
                .servers
                .iter_mut()
                .enumerate()
                .filter(|(node, server)| server.is_up() && self.pool.is_used(*node));
            // A server that leaves the pool loses the markers of parts that have finished.
            let staying = servers.filter(|(node, _)| self.pool.has(NEW, *node));
            for (_, server) in staying.take(SERVERS_ASKED_FOR_PEERS) {
                for part in (1..=marker.part.of).filter(|&part| part != marker.part.number) {
                    let key = marker::key(&marker.scope, part);
                    server.ask(
                        Purpose::PeerMarker,
                        Request::Get { key: &key, is_use: false },
                        self.now,
                    );
                }
            }
        }
    }

    pub fn take_marker_reply(&mut self, node: Node, purpose: Purpose, reply: Option<Reply>) {
        let (Some(ours), lease) = (&self.marker, &mut self.leases[node]) else { return };
        match (purpose, reply) {
            (Purpose::PeerMarker, Some(Reply::Item(item))) => {
                StoredMarker::of(&item, self.now).into_iter().for_each(|it| self.note_peer(it))
            }
            (Purpose::PeerMarker, _) => {}
            (Purpose::Heartbeat, Some(Reply::Done(cas))) => {
                (lease.cas, lease.renewed) = (cas, lease.sent.take())
            }
            // A server that has no room for it leaves the telling to the others.
            (Purpose::Heartbeat, Some(Reply::Refused(_))) => {
                (lease.cas, lease.renewed) = (None, lease.sent.take())
            }
            (Purpose::Heartbeat, Some(Reply::Changed)) => {
                let key = marker::key(&ours.scope, ours.part.number);
                self.servers[node].ask(
                    Purpose::OwnMarker,
                    Request::Get { key: &key, is_use: false },
                    self.now,
                );
            }
            (Purpose::OwnMarker, Some(Reply::Item(item))) => {
                match StoredMarker::of(&item, self.now).map(|it| it.marker) {
                    // A run that we took for dead has written since, and so holds a lease again.
                    Some(theirs)
                        if theirs.id != ours.id
                            && !theirs.has_ended
                            && lease.renewed.is_none()
                            && self.marked_nodes.len() == 1 =>
                    {
                        self.stop_for_newer_run(&theirs)
                    }
                    Some(theirs)
                        if theirs.id != ours.id && theirs.rank()[..2] >= ours.rank()[..2] =>
                    {
                        self.stop_for_newer_run(&theirs)
                    }
                    _ => (lease.cas, lease.sent) = (Some(item.cas), None),
                }
            }
            (_, Some(_)) => {
                let since = lease.renewed.map_or(0, |renewed| tick(renewed.0));
                self.servers[node].epoch.note_marker_gone(since, tick(self.now));
                (lease.cas, lease.sent) = (None, None);
            }
            (_, None) => {}
        }
        if purpose != Purpose::PeerMarker
            && self.leases[node].sent.is_none()
            && self.leases[node].renewed.is_none()
        {
            self.send_heartbeats();
        }
    }

    /// From now on we write nothing, not even a marker.
    fn stop_for_newer_run(&mut self, theirs: &Marker) {
        self.stop.push(Reason::Replaced { by: theirs.origin() });
        self.marker = None;
        self.leases.iter_mut().for_each(|lease| lease.renewed = None);
    }

    pub fn note_peer(&mut self, stored: StoredMarker) {
        let (Some(ours), theirs) = (&self.marker, &stored.marker) else { return };
        let is_same_change = (&theirs.rings, theirs.part.of) == (&ours.rings, ours.part.of);
        if theirs.generation > ours.generation
            || (theirs.generation == ours.generation && !is_same_change)
        {
            return self.stop_for_newer_run(theirs);
        }
        // A part that has lost its markers counts its runs from the start again.
        let still_holds = |known: &StoredMarker| {
            known.marker.stage >= Stage::Finishing || was_read_lately(known, self.now)
        };
        let is_older = self
            .peers
            .get(&theirs.part.number)
            .is_some_and(|known| known.marker.rank() > theirs.rank() && still_holds(known));
        if theirs.generation == ours.generation && theirs.part != ours.part && !is_older {
            if theirs.has_switched {
                self.note_switch();
            }
            self.peers.insert(theirs.part.number, stored);
        }
    }

    /// Takes the servers' present state for their next checkpoints, which hold once all before now is settled.
    pub fn take_checkpoints(&mut self) {
        for (lease, server) in self.leases.iter_mut().zip(&self.servers) {
            let checkpoint =
                Checkpoint { counters: server.epoch.counters(), cas: lease.cas.unwrap_or(0) };
            // After a restart, that CAS value is the last process's until a heartbeat has shown it.
            lease.next_checkpoint =
                lease.renewed.filter(|it| tick(it.0) > server.epoch.emptied).map(|_| checkpoint);
        }
        self.next_checkpoint = Some(self.tick());
    }

    pub fn advance_checkpoints(&mut self) {
        let Some(taken) = self.next_checkpoint else { return };
        let is_listed = self.used_servers().all(|(_, server)| server.listing.known_until >= taken);
        if is_listed && self.sync.pairs.iter().all(|pair| pair.has_reached(taken)) {
            for (lease, server) in self.leases.iter_mut().zip(&mut self.servers) {
                lease.checkpoint = lease.next_checkpoint;
                server.epoch.note_settled(taken);
            }
            self.next_checkpoint = None;
            if self.sync.sweeps_in_background {
                self.take_checkpoints();
            }
        }
    }
}
