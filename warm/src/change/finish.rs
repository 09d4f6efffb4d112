//! The finish: making sure that the old ring is unused, and deleting the originals.

use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::StoredMarker;
use crate::notice::Reason;
use crate::report::{Report, Stage};
use crate::side::OLD;
use crate::survey;
use crate::sync::state::Task;
use crate::time::Time;
use crate::usage::NEITHER;
use std::collections::BTreeSet;

impl<H: Host> Engine<'_, H> {
    /// Whether no part has heard the old ring for long enough, and one has heard the new ring since.
    pub(super) fn is_quiet(&self) -> bool {
        let [is_quiet, has_switched] = self.usage.quiet_for(self.options.quiet_for, self.now);
        let has_peer_switched =
            |peer: &StoredMarker| peer.marker.stage >= Stage::Finishing || peer.marker.quiet[1];
        is_quiet
            && self.is_whole()
            && self.parts_without(is_part_quiet).is_empty()
            && (has_switched || self.peers.values().any(has_peer_switched))
    }

    /// Waits for that. A part that has finished may have lost its markers, and must then run again.
    pub(super) async fn until_quiet(&mut self) -> Result<(), Stop> {
        let missing = |engine: &Self| engine.parts_without(|it| it.is_live || is_part_quiet(it));
        let mut reported = Vec::new();
        while !self.is_quiet() {
            self.turn().await?;
            let is_ours_quiet = self.sync.policy.is_new_ring_in_use
                && self.usage.quiet_for(self.options.quiet_for, self.now)[0];
            let parts = missing(self);
            if parts != reported && (is_ours_quiet || parts.is_empty()) {
                reported.clone_from(&parts);
                if !parts.is_empty() {
                    self.warn(Reason::PartsMissing { parts });
                }
            }
        }
        Ok(())
    }

    /// Those that we have heard, and that other parts have lately.
    fn old_ring_clients(&self) -> Vec<String> {
        let peers = self.peers.values().filter(|peer| peer.is_live && !is_part_quiet(peer));
        let theirs = peers.flat_map(|peer| peer.marker.traffic.old_ring_clients.clone());
        Vec::from_iter(BTreeSet::from_iter(theirs.chain(self.usage.clients(OLD))))
    }

    pub(super) async fn check_old_ring_unused(
        &mut self,
        opened: Time,
        are_originals_gone: bool,
        report: &mut Report,
    ) -> Result<(), Stop> {
        self.listen(opened, false).await?;
        report.old_ring_clients = self.old_ring_clients();
        if !report.old_ring_clients.is_empty() {
            let has_heard_both = self.usage.has_heard_new_ring;
            self.marker.iter_mut().for_each(|marker| marker.is_mixed |= has_heard_both);
            return Err(vec![Reason::OldRingInUse {
                clients: report.old_ring_clients.clone(),
                are_originals_gone,
            }]);
        } else if self.usage.has_wrong_ring() && !are_originals_gone {
            return Err(vec![self.wrong_ring(self.usage.clients(NEITHER))]);
        }
        Ok(())
    }

    /// A dry run of the finish.
    pub(super) async fn count_finish(
        &mut self,
        opened: Time,
        report: &mut Report,
    ) -> Result<(), Stop> {
        self.end_survey(report).await?;
        (self.sync.task, self.sync.urgent_since) = (Task::Count, self.tick());
        self.settle_until(self.tick()).await?;
        self.check_old_ring_unused(opened, false, report)
            .await
            .inspect_err(|_| self.sync.done.old_copies_deleted = 0)
    }

    pub(super) async fn finish_by_hand(
        &mut self,
        opened: Time,
        report: &mut Report,
    ) -> Result<(), Stop> {
        if self.sync.policy.deletes_originals {
            self.end_survey(report).await?;
            self.check_old_ring_unused(opened, true, report).await?;
            return self.delete_originals(report).await;
        }
        self.end_survey(report).await?;
        // The first pass has checked the rest, before copies and stand-ins' items blurred the picture.
        if let Err(reason @ Reason::ForeignKeys { .. }) =
            survey::check_fit(&self.pool, &self.surveys)
        {
            return Err(vec![reason]);
        }
        self.settle_all().await?;
        self.check_old_ring_unused(opened, false, report).await?;
        if self.pool.part.of > 1 {
            self.announce(|marker| marker.quiet = [true; 2]).await?;
            self.begin_task("waiting for the other parts");
            let deadline = self.now + self.options.timeout;
            // A part that is live is still comparing, or listening.
            let is_coming = |part: &StoredMarker| {
                (part.is_live && !part.marker.is_unwatched) || is_part_quiet(part)
            };
            let is_missing = |engine: &Self| {
                engine.now > deadline && !engine.parts_without(is_coming).is_empty()
            };
            self.until(|engine| {
                engine.parts_without(is_part_quiet).is_empty()
                    || is_missing(engine)
                    || !engine.old_ring_clients().is_empty()
            })
            .await?;
            if is_missing(self) {
                return Err(vec![Reason::PartsMissing {
                    parts: self.parts_without(is_part_quiet),
                }]);
            }
            self.check_old_ring_unused(opened, false, report).await?;
        }
        self.delete_originals(report).await
    }

    /// Deletes each item that the new ring does not keep where it is, just after settling it once more.
    pub(super) async fn delete_originals(&mut self, report: &mut Report) -> Result<(), Stop> {
        self.announce(|marker| {
            (marker.stage, marker.has_switched) = (marker.stage.max(Stage::Finishing), true)
        })
        .await?;
        self.begin_task("deleting the originals");
        self.usage.take_traffic();
        let policy = &mut self.sync.policy;
        (policy.deletes_originals, policy.is_new_ring_in_use, policy.carries_both_ways) =
            (true, true, false);
        (self.waits_for_lost_servers, self.sync.sweeps_in_background, self.next_checkpoint) =
            (false, false, None);
        if !self.is_whole() {
            return Err(self.faults());
        }
        (self.sync.task, self.sync.urgent_since) = (Task::Settle, self.tick());
        self.settle_until(self.tick()).await?;
        self.announce(|marker| marker.stage = Stage::Finished).await?;
        self.warn_of_down();
        // Nothing could put these right, so they are no reason to fail.
        self.unmoved_items().into_iter().for_each(|reason| self.warn(reason));
        report.old_ring_clients = self.usage.clients(OLD);
        match report.old_ring_clients.is_empty() {
            true => Ok(()),
            false => Err(vec![Reason::OldRingInUse {
                clients: report.old_ring_clients.clone(),
                are_originals_gone: true,
            }]),
        }
    }
}

fn is_part_quiet(part: &StoredMarker) -> bool {
    part.marker.stage >= Stage::Finishing || (part.is_live && part.marker.quiet[0])
}
