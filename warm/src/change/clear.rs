//! Deleting the leftovers that a change would bring back to life.

use super::guards::Start;
use super::prepare::StartState;
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::StoredMarker;
use crate::notice::Reason;
use crate::options::Mode;
use crate::report::Stage;
use crate::sync::state::Task;

impl<H: Host> Engine<'_, H> {
    pub(super) fn plan_clearing(&mut self, state: &StartState) {
        let marker = &state.marker;
        let peers =
            state.markers.parts.values().filter(|it| it.marker.generation == marker.generation);
        let have_all_waited = peers.into_iter().all(|peer| peer.marker.stage == Stage::Clearing);
        self.clearing.is_shared = self.clearing.has_leftovers
            && self.options.mode == Mode::Follow
            && self.pool.part.of > 1
            && self.pool.scope.is_plain()
            && have_all_waited
            && !marker.has_cleared_share;
        // A client that keeps copies has written the same to another server.
        if marker.rerouted.is_empty() || self.pool.scope.replicas > 0 {
            return;
        }
        let is_rerouted = |node| marker.rerouted.contains(&self.pool.name(node));
        let down = [true, false].map(|with| {
            self.pool
                .nodes()
                .map(|node| if is_rerouted(node) { with } else { self.pool.is_down[node] })
                .collect()
        });
        self.clearing.rerouted = Some(down);
        let Start::Resume(last) = &state.start else { return };
        // What the old ring wrote on a stand-in may be older than what it wrote after the return.
        let has_any_returned = !last.rerouted.is_empty()
            || self.pool.nodes().any(|node| is_rerouted(node) && !self.pool.is_down[node]);
        let spared_above = |node| match state.markers.found.get(&(node, last.part.number)) {
            _ if last.stage >= Stage::Finishing => 0,
            Some(found)
                if last.stage == Stage::Copied
                    && last.has_ended
                    && !has_any_returned
                    && !marker.is_mixed
                    && self.options.mode == Mode::Finish =>
            {
                let may_have_renumbered = self.servers[node].epoch.counters().may_have_renumbered();
                if found.marker.id != last.id || may_have_renumbered { u64::MAX } else { found.cas }
            }
            _ => u64::MAX,
        };
        self.clearing.spared_above = self.pool.nodes().map(spared_above).collect();
    }

    pub(super) async fn clear(&mut self) -> Result<(), Stop> {
        self.begin_task("deleting leftovers");
        let (sync, context) = self.sync();
        sync.begin_clearing(&context);
        self.until(|engine| {
            !engine.sync.has_jobs() && engine.sync.pairs.iter().all(|pair| pair.sweep.is_none())
        })
        .await?;
        self.sync.task = Task::Wait;
        if !self.clearing.has_leftovers {
            let items = std::mem::take(&mut self.sync.done.leftovers_deleted);
            self.sync.done.in_doubt += items;
            if items > 0 {
                self.warn(Reason::StandInsCleared { items });
            }
        }
        if self.clearing.is_shared {
            self.announce(|marker| marker.has_cleared_share = true).await?;
            self.begin_task("waiting for the other parts");
            let has_cleared = |peer: &StoredMarker| {
                peer.marker.has_cleared_share || peer.marker.stage > Stage::Clearing
            };
            let (is_over, deadline) = (
                |engine: &Self| engine.parts_without(has_cleared).is_empty(),
                self.now + self.options.timeout,
            );
            let missing = |engine: &Self| engine.parts_without(|it| it.is_live || has_cleared(it));
            self.until(|it| is_over(it) || (it.now > deadline && !missing(it).is_empty())).await?;
            if !is_over(self) {
                self.warn(Reason::PartsMissing { parts: missing(self) });
            }
            self.until(is_over).await?;
            if self
                .peers
                .values()
                .any(|peer| !peer.marker.has_cleared_share || peer.marker.scope != self.pool.scope)
            {
                return Err(vec![Reason::PartsDiffer]);
            }
        }
        Ok(())
    }
}
