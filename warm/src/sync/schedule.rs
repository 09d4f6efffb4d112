//! Whose turn it is. Each server has a window of its own, so a slow one delays only its own keys.

use std::num::NonZeroU32;
use std::time::Duration;

use super::pair::SweepNeeds;
use super::state::{Context, Sync, Task};
use crate::pool::Node;
use crate::side::SIDES;
use crate::table::LEFTOVER;
use crate::time::Tick;

/// A server's window, in bytes and jobs. Sweeps get a quarter, so that marks do not wait behind them;
/// and so few requests leave room in the buffer from which a server's thread drops log lines.
const WINDOW: (usize, usize) = (8 << 20, 1024);
const JOBS_A_TURN: usize = 64;
/// In links a second, for sweeps that nothing waits for.
const SLOW_SWEEP: f64 = 50_000.0;

impl Context<'_, '_> {
    pub fn may_write(&self, node: Node) -> bool {
        self.servers[node].is_up() && self.leases[node].is_held(self.now)
    }

    fn has_room(&self, node: Node, divisor: usize) -> bool {
        let (bytes, jobs) = self.servers[node].window;
        bytes < WINDOW.0 / divisor && jobs < WINDOW.1 / divisor
    }
}

impl Sync {
    /// Begins all the jobs that there is room for.
    pub fn schedule(&mut self, context: &mut Context) {
        let task = self.task;
        let is_usable = |context: &Context, node: Node| match task {
            Task::Wait => false,
            Task::Count => context.servers[node].is_up(),
            Task::Clear | Task::Settle => context.may_write(node),
        };
        for node in 0..self.queues.len() {
            let mut idle_turns = 0;
            while idle_turns < self.queues[node].len()
                && is_usable(context, node)
                && context.has_room(node, 1)
            {
                let Some(pair) = self.queues[node].pop_front() else { break };
                let has_worked = is_usable(context, self.pairs[pair].ends.nodes[0])
                    && self.run_pair(context, pair);
                self.pairs[pair].is_queued = false;
                if self.pairs[pair].has_work() {
                    self.enqueue(pair);
                    idle_turns = if has_worked { 0 } else { idle_turns + 1 };
                }
            }
        }
    }

    fn run_pair(&mut self, context: &mut Context, place: usize) -> bool {
        let (nodes, now) = (self.pairs[place].ends.nodes, context.now);
        for count in 0..JOBS_A_TURN {
            let (pair, has_room) = (&mut self.pairs[place], |divisor| {
                nodes.iter().all(|&node| context.has_room(node, divisor))
            });
            let kind = usize::from(!pair.sweep.as_ref().is_some_and(|sweep| sweep.is_urgent));
            // An urgent sweep gets some turns first, or a steady flow of marks would hold it up for ever.
            let is_sweeps_turn =
                kind == 0 && count % 4 == 0 && !pair.marks.is_empty() && has_room(1);
            let may_sweep = self.allowance[kind] >= 1.0 && (is_sweeps_turn || has_room(4));
            if self.task == Task::Clear {
                let is_leftover = |id| pair.table[id].has(LEFTOVER[0] | LEFTOVER[1]);
                let Some(sweep) = pair.sweep.as_ref().filter(|_| may_sweep) else {
                    return count > 0;
                };
                let Some(id) = (sweep.next..sweep.end).find(|&id| is_leftover(id)) else {
                    pair.sweep = None;
                    return count > 0;
                };
                pair.sweep.iter_mut().for_each(|sweep| sweep.next = id + 1);
                self.allowance[kind] -= 1.0;
                self.clear(context, place, id);
            } else if !(is_sweeps_turn && may_sweep)
                && has_room(1)
                && let Some((id, marked)) = pair.next_marked(now)
            {
                self.backlog = self.backlog.saturating_sub(1);
                self.begin_job(context, place, id, Some(marked));
            } else if may_sweep && let Some(id) = pair.next_swept(now) {
                (self.allowance[kind], self.swept_links) =
                    (self.allowance[kind] - 1.0, self.swept_links + 1);
                self.begin_job(context, place, id, None);
            } else {
                return count > 0;
            }
        }
        true
    }

    /// Lets the sweeps take the links that so much time allows.
    pub fn allow(&mut self, rate: Option<NonZeroU32>, elapsed: Duration) {
        let limit = rate.map_or(f64::INFINITY, |rate| rate.get().into());
        for (allowance, rate) in self.allowance.iter_mut().zip([limit, limit.min(SLOW_SWEEP)]) {
            let burst = (rate * elapsed.as_secs_f64()).clamp(1.0, (rate / 10.0).max(1.0));
            *allowance = (*allowance + rate * elapsed.as_secs_f64().max(1e-6)).min(burst + 1.0);
        }
    }

    /// Begins the sweeps that are due, and finds how far each pair has been settled.
    pub fn run_timers(&mut self, context: &Context) {
        self.backlog = 0;
        for pair in &mut self.pairs {
            let retries = pair.retries.iter().map(|retry| retry.1);
            pair.oldest_mark = retries.chain(pair.marks.front().map(|mark| mark.1)).min();
            self.backlog += pair.marks.len() + pair.retries.len();
        }
        for job in self.jobs.iter().flatten() {
            let oldest = &mut self.pairs[job.pair].oldest_mark;
            *oldest = Some(oldest.unwrap_or(Tick::MAX).min(job.marked));
        }
        if matches!(self.task, Task::Wait | Task::Clear) {
            return;
        }
        for place in 0..self.pairs.len() {
            let [old, new] = self.pairs[place].ends.nodes.map(|node| &context.servers[node]);
            let doubts = SIDES.map(|side| [old, new][side].epoch.last_doubt(side).unwrap_or(0));
            let needs = SweepNeeds {
                last_gap: old.epoch.last_gap.max(new.epoch.last_gap),
                last_doubt: doubts[0].max(doubts[1]),
                urgent_since: self.urgent_since.max(old.epoch.emptied).max(new.epoch.emptied),
                known_until: old.listing.known_until.min(new.listing.known_until),
                goal: self.goal,
                sweeps_in_background: self.sweeps_in_background,
            };
            self.pairs[place].run_timers(&needs, context.now);
            if self.pairs[place].has_work() {
                self.enqueue(place);
            }
        }
    }

    pub fn begin_clearing(&mut self, context: &Context) {
        self.task = Task::Clear;
        for place in 0..self.pairs.len() {
            self.pairs[place].begin_sweep(0, true, context.now);
            self.enqueue(place);
        }
    }
}
