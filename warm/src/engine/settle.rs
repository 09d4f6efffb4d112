//! Waiting until the servers have our marker, until their logs have caught up, and until all is settled.

use super::state::{Engine, OnInterrupt, Stop};
use crate::host::Host;
use crate::markers::marker::Vote;
use crate::notice::Event;
use crate::server::Server;
use crate::side::{NEW, Side};
use crate::sync::pair::Pair;
use crate::time::Tick;

impl<H: Host> Engine<'_, H> {
    /// Waits until each server that is up has our marker as it is now.
    pub async fn announce(&mut self) -> Result<(), Stop> {
        self.review();
        let Some(claim) = &mut self.claim else { return Ok(()) };
        let serial = claim.beat(self.now);
        claim.send_heartbeats(&mut self.servers, self.usage.holds(), self.now);
        self.until(|engine| {
            engine.claim.as_ref().is_none_or(|claim| claim.has_reached_all(serial, &engine.servers))
        })
        .await
    }

    /// Tells the servers, and then the operator, that the run follows and whether clients may switch.
    pub async fn announce_following(&mut self) -> Result<(), Stop> {
        self.usage.take_traffic();
        self.usage.note_deaf(self.now);
        self.reporter.begin_following(self.now);
        self.update_marker(true);
        self.announce().await?;
        let keys = self.sync.count_keys();
        let event = match self.lacks_copies() {
            true => Event::FollowingWithoutCopies { keys },
            false => Event::Ready { keys },
        };
        self.host.emit(event);
        Ok(())
    }

    pub fn vote(&mut self, vote: Vote) {
        if let Some(claim) = &mut self.claim
            && claim.marker().vote != vote
        {
            claim.marker_mut().vote = vote;
            claim.beat(self.now);
        }
    }

    /// The change is to end on this ring, so no doubt can wait for more requests. With `None`, it is not.
    pub fn decide(&mut self, ring: Option<Side>) {
        self.decision = ring;
        if ring == Some(NEW) {
            self.usage.assume_switch(self.now);
        }
    }

    fn is_stopping(&self) -> bool {
        self.on_interrupt == OnInterrupt::Ignore
    }

    /// A run that is stopping does not wait for a lost server.
    fn all_servers(&self, holds: impl Fn(&Server) -> bool) -> bool {
        self.needed_servers()
            .all(|(_, server)| holds(server) || (self.is_stopping() && server.fault().is_some()))
    }

    /// Nor for a doubt to be decided.
    fn all_pairs(&self, holds: impl Fn(&Pair) -> bool) -> bool {
        let is_stuck = |pair: &Pair| {
            pair.withheld_since().is_some()
                || pair.ends().nodes.iter().any(|&node| self.servers[node].fault().is_some())
        };
        self.sync.pairs().iter().all(|pair| holds(pair) || (self.is_stopping() && is_stuck(pair)))
    }

    /// Takes in all that the servers have logged so far, and waits for a heartbeat, which shows a flush.
    pub async fn catch_up_with_logs(&mut self) -> Result<(), Stop> {
        let since = self.tick() + 1;
        self.probe_faster();
        self.announce().await?;
        self.until(|engine| {
            engine.all_servers(|server| server.epoch().log_complete_until() >= since)
        })
        .await
    }

    /// Takes in all that the servers within reach have logged so far.
    pub async fn catch_up_with_live_logs(&mut self) -> Result<(), Stop> {
        let since = self.tick() + 1;
        self.probe_faster();
        let is_done =
            |server: &Server| !server.is_up() || server.epoch().log_complete_until() >= since;
        self.until(|engine| engine.all_servers(is_done)).await
    }

    async fn until_pairs(&mut self, holds: impl Fn(&Pair) -> bool) -> Result<(), Stop> {
        loop {
            self.next_round().await?;
            if self.all_pairs(&holds) {
                return Ok(());
            }
        }
    }

    /// Settles all that happened before `goal`.
    pub async fn settle_until(&mut self, goal: Tick) -> Result<(), Stop> {
        self.sync.set_goal(Some(goal));
        let is_settled = |pair: &Pair| pair.has_reached(goal) && !pair.is_overdue();
        loop {
            self.probe_faster();
            self.until(|engine| {
                engine.all_servers(|server| server.listing().known_until() >= goal)
            })
            .await?;
            self.until_pairs(is_settled).await?;
            // Our own writes may have crossed requests that the logs have yet to tell of.
            self.catch_up_with_logs().await?;
            let heard = self.tick();
            self.until_pairs(|pair| pair.has_paid_until(heard)).await?;
            if self.all_pairs(|pair| !pair.is_overdue() && pair.withheld_since().is_none()) {
                self.sync.set_goal(None);
                return Ok(());
            }
        }
    }

    /// Settles all that has happened so far, and makes that the checkpoint.
    pub async fn settle_all(&mut self) -> Result<(), Stop> {
        self.catch_up_with_logs().await?;
        self.take_checkpoints();
        self.settle_until(self.tick()).await
    }

    pub fn take_checkpoints(&mut self) {
        let now = self.tick();
        self.claim.iter_mut().for_each(|claim| claim.take_checkpoints(&self.servers, now));
    }

    /// Deletes the leftovers that the survey has found.
    pub async fn clear_leftovers(&mut self) -> Result<(), Stop> {
        let (sync, context) = self.sync_in_context();
        sync.begin_clearing(&context);
        self.until(|engine| !engine.sync.is_clearing()).await?;
        self.sync.pause();
        Ok(())
    }
}
