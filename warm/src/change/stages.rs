//! A run's way through the stages, and the two in which it copies and follows.

use super::guards::Start;
use super::prepare::StartState;
use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::{self, StoredMarker};
use crate::notice::{Event, Reason};
use crate::options::Mode;
use crate::report::{Report, Stage};
use crate::rule::Policy;
use crate::server::epoch::Log;
use crate::side::{NEW, OLD};
use crate::survey;
use crate::sync::state::Task;
use crate::time::{Tick, Time};

impl<H: Host> Engine<'_, H> {
    pub async fn change(&mut self, report: &mut Report) -> Result<(), Stop> {
        let mut state = self.find_start_state().await?;
        report.is_idle = self.is_idle();
        report.was_finished =
            matches!(state.start, Start::Finished) || state.marker.stage == Stage::Finished;
        // The servers that have left the pool may be switched off by now.
        let is_pool_up =
            self.used_servers().all(|(node, server)| server.is_up() || !self.pool.has(NEW, node));
        let has_nothing_to_clear = report.was_finished && is_pool_up && !self.is_whole();
        let is_rerun = matches!(state.start, Start::Finished) && self.options.mode == Mode::Follow;
        if is_rerun && self.is_whole() && !report.is_idle {
            // The clients may have gone back since, with no warming.
            self.open_logs(&state).await?;
            return self.check_old_ring_unused(self.now, true, report).await;
        } else if matches!(state.start, Start::Finished)
            || has_nothing_to_clear
            || (report.is_idle && self.options.mode == Mode::Finish)
        {
            return Ok(());
        }
        self.open_logs(&state).await?;
        self.emit_needs();
        let (stage, mode) = (state.marker.stage, self.options.mode);
        let is_finish = mode == Mode::Finish || stage >= Stage::Finishing;
        let marker = &mut state.marker;
        marker.is_mixed |= mode == Mode::Follow || stage >= Stage::Finishing;
        self.sync.is_copying_afresh = !is_finish && !marker.has_switched && stage < Stage::Copied;
        self.clearing.has_leftovers = stage == Stage::Clearing && !marker.has_switched;
        if let Start::Resume(last) = &state.start {
            let last = last.clone();
            self.resume_from(&state, &last);
        }
        self.sync.policy = Policy {
            is_new_ring_in_use: is_finish || state.marker.has_switched,
            carries_both_ways: !is_finish && state.marker.has_switched,
            is_mixed: state.marker.is_mixed,
            deletes_originals: stage >= Stage::Finishing,
        };
        self.plan_clearing(&state);
        let opened = self.host.now();
        self.until(|engine| engine.now > opened + Time::from_millis(10)).await?;
        self.begin_survey(self.clearing.is_shared);
        let surveyed = self.tick() - 1;
        if !matches!(state.start, Start::Resume(_))
            && !self.check_fresh_start(&state, opened, report).await?
        {
            return Ok(());
        } else if self.options.is_dry {
            return self.count_finish(opened, report).await;
        }

        let may_have_switched = stage >= Stage::Copied || !self.sync.cas_bounds.is_empty();
        if !self.sync.policy.is_new_ring_in_use && may_have_switched {
            self.listen(opened, true).await?;
        } else if is_finish && self.clearing.rerouted.is_some() {
            self.check_old_ring_unused(opened, stage >= Stage::Finishing, report).await?;
        }
        self.claim(&state).await?;
        if self.clearing.has_leftovers {
            self.take_checkpoints();
            self.leases.iter_mut().for_each(|lease| {
                lease.checkpoint =
                    lease.next_checkpoint.take().map(|it| marker::Checkpoint { cas: 0, ..it })
            });
            self.next_checkpoint = None;
        }
        if self.clearing.has_leftovers || self.clearing.rerouted.is_some() {
            self.end_survey(report).await?;
            self.clear().await?;
        }
        self.announce(|marker| {
            (marker.stage, marker.rerouted) = (marker.stage.max(Stage::Copying), Vec::new())
        })
        .await?;
        self.begin_task(if is_finish { "comparing" } else { "copying" });
        if stage < Stage::Finishing {
            (self.sync.task, self.sync.urgent_since) = (Task::Settle, self.tick());
        }
        let outcome = match is_finish {
            true => self.finish_by_hand(opened, report).await,
            false => self.follow(surveyed, report).await,
        };
        survey::summarise(&self.pool, &self.surveys, report);
        outcome
    }

    /// Fails unless the clients use the old file. Returns whether there is anything to do.
    async fn check_fresh_start(
        &mut self,
        state: &StartState,
        opened: Time,
        report: &mut Report,
    ) -> Result<bool, Stop> {
        self.end_survey(report).await?;
        if self.pool.scope.replicas == 0 && self.clearing.has_leftovers {
            self.count_client_copies(report).await?;
        }
        survey::check_fit(&self.pool, &self.surveys).map_err(|reason| vec![reason])?;
        if self.options.is_dry || report.is_idle {
            return self.forecast_evictions(report).await.map(|()| false);
        }
        let (arrived, moving) = (report.already_on_new, report.moving);
        if arrived > 0 {
            self.listen(opened, true).await?;
        }
        // What a change that was given up has left is no sign, and nor is a part's share of the servers.
        let is_explained = self.options.is_forced
            || self.pool.part.of > 1
            || state.markers.parts.values().any(|it| {
                it.marker.stage < Stage::Copied && it.marker.rings[OLD] == state.marker.rings[OLD]
            });
        if self.usage.has_heard_new_ring
            || state.marker.has_switched
            || (arrived >= 20 && arrived > moving / 2 && !is_explained)
        {
            return Err(vec![Reason::SwitchedUnwarmed {
                clients: self.usage.clients(NEW),
                arrived,
                moving,
            }]);
        }
        self.forecast_evictions(report).await.map(|()| true)
    }

    /// The other parts of which that is not known.
    pub(super) fn parts_without(&self, holds: impl Fn(&StoredMarker) -> bool) -> Vec<u8> {
        let others = (1..=self.pool.part.of).filter(|&part| part != self.pool.part.number);
        others.filter(|part| !self.peers.get(part).is_some_and(&holds)).collect()
    }

    /// No client had switched while the copies so far were made.
    fn trust_copies(&mut self) {
        if std::mem::take(&mut self.sync.is_copying_afresh) {
            self.servers.iter_mut().for_each(|server| server.epoch.forget_doubts_of_new_ring());
        }
    }

    async fn follow(&mut self, surveyed: Tick, report: &mut Report) -> Result<(), Stop> {
        let stop = match self.follow_until_quiet(surveyed).await {
            Ok(()) => return self.delete_originals(report).await,
            Err(stop) => stop,
        };
        if !matches!(stop[..], [Reason::Interrupted { .. }]) || self.sync.is_copying_afresh {
            return Err(stop);
        }
        let (was_whole, since) = (self.is_whole(), self.tick());
        self.settle_all().await?;
        let is_settled =
            was_whole && self.used_servers().all(|(_, server)| server.last_loss < Some(since));
        let mut faults = self.faults();
        faults.insert(0, Reason::Interrupted { is_settled });
        Err(faults)
    }

    async fn follow_until_quiet(&mut self, surveyed: Tick) -> Result<(), Stop> {
        // Before anyone may switch, a lost server is best reported by ending.
        self.waits_for_lost_servers = !self.sync.is_copying_afresh;
        if !self.sync.is_copying_afresh {
            self.settings.log = Log::Lenient;
        }
        self.settle_until(surveyed).await?;
        self.begin_task("catching up");
        self.settle_all().await?;
        self.until(Self::is_keeping_up).await?;
        self.catch_up_with_logs().await?;
        self.trust_copies();
        (self.settings.log, self.waits_for_lost_servers, self.sync.sweeps_in_background) =
            (Log::Lenient, true, true);
        self.announce(|marker| (marker.stage, marker.traffic.ready) = (Stage::Following, true))
            .await?;
        self.take_checkpoints();
        self.unmoved_items().into_iter().for_each(|reason| self.warn(reason));
        if !self.pool.scope.down.is_empty()
            && self.count_moved(100 * self.servers.len() as u64) == 0
        {
            self.warn(Reason::RingsAlike);
        }
        self.usage.restart_quiet_timer(self.now);
        self.usage.take_traffic();
        (self.ready_at, self.timers.status) = (Some(self.tick()), self.now + Time::from_secs(2));
        self.host.emit(Event::Ready { keys: self.sync.count_keys() });
        loop {
            self.until_quiet().await?;
            self.settle_all().await?;
            if self.is_quiet() {
                return Ok(());
            }
        }
    }
}
