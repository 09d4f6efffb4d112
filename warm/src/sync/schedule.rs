//! Whose turn it is. Each server has a window of its own, so a slow one delays only its own keys.

use std::num::NonZeroU32;
use std::time::Duration;

use super::context::Context;
use super::pair::{Debt, Needs};
use super::state::{Sync, Task, Window};
use crate::phase::Phase;
use crate::pool::Node;
use crate::server::Server;
use crate::side::SIDES;
use crate::table::Writes;
use crate::time::{Tick, tick};

/// Sweeps get a quarter of it, so that marks do not wait behind them. So few requests also leave
/// room in the buffer from which a server's thread drops log lines.
const WINDOW: Window = Window { jobs: 1024, bytes: 8 << 20 };
const SWEEP_SHARE: usize = 4;
const JOBS_A_TURN: usize = 64;
/// In links a second, for sweeps that nothing waits for.
const BACKGROUND_RATE: f64 = 50_000.0;

impl Window {
    /// Whether less than that part of it is in use.
    fn has_room(self, divisor: usize) -> bool {
        self.bytes < WINDOW.bytes / divisor && self.jobs < WINDOW.jobs / divisor
    }
}

impl Sync {
    /// Begins all the jobs that there is room for.
    pub fn schedule(&mut self, context: &mut Context) {
        let task = self.task;
        let is_usable = |context: &Context, node: Node| match task {
            Task::Wait => false,
            Task::Count(_) => context.servers[node].is_up(),
            Task::Clear | Task::Settle => context.may_write(node),
        };
        for node in 0..self.queues.len() {
            let mut idle_turns = 0;
            while idle_turns < self.queues[node].len()
                && is_usable(context, node)
                && self.windows[node].has_room(1)
                && let Some(pair) = self.queues[node].pop_front()
            {
                let begun = match is_usable(context, self.pairs[pair].ends.nodes[0]) {
                    true => (0..JOBS_A_TURN)
                        .take_while(|&turn| self.begin_next(context, pair, turn))
                        .count(),
                    false => 0,
                };
                self.pairs[pair].is_queued = false;
                if self.pairs[pair].has_work() {
                    self.enqueue(pair);
                    idle_turns = if begun > 0 { 0 } else { idle_turns + 1 };
                }
            }
        }
    }

    /// Returns whether it has begun a job.
    fn begin_next(&mut self, context: &mut Context, place: usize, turn: usize) -> bool {
        let pair = &mut self.pairs[place];
        let windows = pair.ends.nodes.map(|node| self.windows[node]);
        let has_room = |divisor: usize| windows.iter().all(|window| window.has_room(divisor));
        let is_urgent = pair.sweep.as_ref().is_some_and(|sweep| sweep.is_urgent);
        let allowance =
            if is_urgent { &mut self.allowance.urgent } else { &mut self.allowance.background };
        // An urgent sweep gets some turns first, or a steady flow of marks would hold it up for ever.
        let goes_first =
            is_urgent && turn.is_multiple_of(SWEEP_SHARE) && pair.has_marks() && has_room(1);
        let may_sweep = *allowance >= 1.0 && (goes_first || has_room(SWEEP_SHARE));
        if self.task == Task::Clear {
            let Some(sweep) = pair.sweep.as_mut().filter(|_| may_sweep) else { return false };
            let has_leftover =
                |&id: &u32| pair.table[id].writes.iter().any(|it| it.contains(Writes::LEFTOVER));
            let Some(id) = (sweep.next..sweep.end).find(has_leftover) else {
                pair.sweep = None;
                return false;
            };
            sweep.next = id + 1;
            *allowance -= 1.0;
            self.begin_clearing_job(context, place, id);
        } else if !(goes_first && may_sweep)
            && has_room(1)
            && let Some((id, debt)) = pair.next_marked(context.now)
        {
            self.backlog = self.backlog.saturating_sub(1);
            self.begin_job(context, place, id, debt);
        } else if may_sweep && let Some(id) = pair.next_swept(context.now) {
            *allowance -= 1.0;
            self.figures.swept_links += 1;
            self.begin_job(context, place, id, Debt::new(tick(context.now)));
        } else {
            return false;
        }
        true
    }

    /// Lets the sweeps take the links that so much time allows.
    pub fn allow(&mut self, rate: Option<NonZeroU32>, elapsed: Duration) {
        let raise = |allowance: &mut f64, rate: f64| {
            let earned = rate * elapsed.as_secs_f64().max(1e-6);
            let burst = earned.clamp(1.0, (rate / 10.0).max(1.0));
            *allowance = (*allowance + earned).min(burst + 1.0);
        };
        let limit = rate.map_or(f64::INFINITY, |rate| rate.get().into());
        raise(&mut self.allowance.urgent, limit);
        raise(&mut self.allowance.background, limit.min(BACKGROUND_RATE));
    }

    /// Begins the sweeps that are due, and finds how far each pair has been settled.
    pub fn run_timers(&mut self, context: &mut Context) {
        self.pairs.iter_mut().for_each(|pair| pair.count_debts());
        for job in self.jobs.iter().flatten() {
            self.pairs[job.pair].note_job(job.debt);
        }
        self.backlog = self.pairs.iter().map(|pair| pair.backlog()).sum();
        if matches!(self.task, Task::Wait | Task::Clear) {
            return;
        }
        if context.usage.has_switched() && std::mem::take(&mut self.awaits_switch) {
            self.urgent_since = tick(context.now);
        }
        for place in 0..self.pairs.len() {
            let nodes = self.pairs[place].ends.nodes;
            let needs = self.needs(nodes.map(|node| &context.servers[node]), context.phase);
            self.pairs[place].run_timers(&needs, context.now);
            if self.pairs[place].has_rechecks() {
                nodes
                    .into_iter()
                    .for_each(|node| context.servers[node].read_counters_soon(context.now));
            }
            if self.pairs[place].has_work() {
                self.enqueue(place);
            }
        }
    }

    fn needs(&self, servers: [&Server; 2], phase: Phase) -> Needs {
        let latest = |time: fn(&Server) -> Tick| time(servers[0]).max(time(servers[1]));
        let earliest = |time: fn(&Server) -> Tick| time(servers[0]).min(time(servers[1]));
        let doubts = servers.map(|server| SIDES.map(|ring| server.epoch().doubts(ring)));
        let doubts = doubts.as_flattened();
        Needs {
            last_gap: latest(|server| server.epoch().last().gap),
            last_doubt: doubts.iter().map(|doubts| doubts.last()).max().unwrap_or(0),
            has_undecided_doubt: doubts.iter().any(|doubts| doubts.undecided().is_some()),
            urgent_since: self.urgent_since.max(latest(|server| server.epoch().last().emptying)),
            known_until: earliest(|server| server.listing().known_until()),
            logs_complete_until: earliest(|server| server.epoch().log_complete_until()),
            goal: self.goal,
            sweeps_in_background: phase == Phase::Following,
        }
    }

    pub fn begin_clearing(&mut self, context: &Context) {
        self.task = Task::Clear;
        for place in 0..self.pairs.len() {
            self.pairs[place].begin_sweep(0, true, context.now);
            self.enqueue(place);
        }
    }

    pub fn is_clearing(&self) -> bool {
        self.has_jobs() || self.pairs.iter().any(|pair| pair.sweep.is_some())
    }
}
