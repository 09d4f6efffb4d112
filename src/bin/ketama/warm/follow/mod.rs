//! Following: keep each moved key alike on both its servers while the clients switch, and finish
//! once they have. The log names the keys to settle at once, and the sweep catches what it missed.

mod lines;

use std::collections::HashMap;
use std::io::Write;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use crate::io::output::{Failure, printable};
use crate::io::progress;
use crate::memcached::log::Access;
use crate::memcached::server::Stats;
use crate::warm::agreements::Id;
use crate::warm::change::Change;
use crate::warm::dead;
use crate::warm::events::{Event, Events};
use crate::warm::evidence::{Hearing, Tick};
use crate::warm::finish::still_on_the_old_ring;
use crate::warm::first_pass::{Outcome, SWITCHED_TOO_SOON};
use crate::warm::guards::stop;
use crate::warm::journal::Stage;
use crate::warm::listen::{Listeners, News, Request};
use crate::warm::pool::Node;
use crate::warm::rule::{Action, NEW, OLD, Phase, SIDES};
use crate::warm::settle::{Excused, Hint, Task};
use crate::warm::sweep::Sweep;
use crate::warm::usage::Usage;
use lines::Line;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const STATUS_INTERVAL: Duration = Duration::from_secs(2);
/// Often enough that a full server does not evict the marker.
const MARKER_INTERVAL: Duration = Duration::from_secs(10);
const WHAT_NEXT: &str = "To go on, run the same command again. If every client has switched, run it with --finish in place of --follow.";

/// Why every key is being settled once more, at full speed.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Ready,
    Finish,
    Stop,
}

struct Follower<'a, 'b> {
    change: &'b mut Change<'a>,
    events: Events<'b>,
    listeners: Listeners,
    returns: Receiver<(String, Stats)>,
    lines: HashMap<Node, Line>,
    hints: HashMap<Id, Hint>,
    /// Hints that wait for a lost server.
    parked: HashMap<Id, Hint>,
    sweep: Sweep,
    usage: Usage,
    is_ready: bool,
    /// With the tick at which it was set.
    goal: Option<(Goal, Tick)>,
    start: Instant,
    /// The longest that a probe's line took since the last status.
    lag: Duration,
    has_warned_of_gaps: bool,
}

impl Change<'_> {
    pub fn follow(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        self.pace.catch_interrupts()?;
        if let Some(record) = self.record.clone()
            && record.allows_a_switch()
        {
            self.delete_orphans(&record.scope.down, record.stage)?;
            self.delete_what_a_return_outdates()?;
        }
        let is_resumed =
            self.record.as_ref().is_some_and(|record| record.stage == Stage::Following);
        match if is_resumed { None } else { Some(self.copy()?) } {
            Some(Outcome::Copied(_)) if self.report.is_idle => return Ok(()),
            Some(Outcome::Copied(complaints)) => {
                complaints.into_iter().for_each(crate::io::output::warn);
                self.settler.excused = Excused::New;
                self.enter(Stage::Following)?;
            }
            Some(Outcome::TooLate(sign)) if self.record.is_none() => {
                return stop(self.too_late_to_begin(&sign));
            }
            Some(Outcome::TooLate(_)) | None => {
                self.settler.phase = Phase::Following;
                self.take_up(None)?;
                self.withdraw_doubted_copies();
                self.claim(Stage::Following)?;
                self.stop_once_for_a_restart()?;
                self.settle_links_to_the_dead()?;
                self.poll_all()?;
            }
        }
        progress::now("");
        // Their requests would be taken for a client's. Each listener brings one whose are not.
        self.settler.servers.disconnect();
        let pool = self.pool();
        let mut follower = Follower {
            events: Events::new(out, self.arguments.json),
            listeners: Listeners::start(&pool)?,
            returns: dead::await_a_return(pool.clone())?,
            lines: pool.live_nodes().map(|node| (node, Line::Opening(false))).collect(),
            hints: HashMap::new(),
            parked: HashMap::new(),
            sweep: Sweep::new(),
            usage: Usage::default(),
            is_ready: false,
            goal: None,
            start: Instant::now(),
            lag: Duration::ZERO,
            has_warned_of_gaps: false,
            change: self,
        };
        match follower.run()? {
            Goal::Finish => follower.finish(),
            _ => follower.stop(),
        }
    }
}

impl Follower<'_, '_> {
    fn run(&mut self) -> Result<Goal, Failure> {
        let [mut next_poll, mut next_status, mut next_marker] =
            [Duration::ZERO, STATUS_INTERVAL, MARKER_INTERVAL].map(|wait| self.start + wait);
        let is_due = |next: &mut Instant, interval| {
            let is_due = *next <= Instant::now();
            *next = if is_due { Instant::now() + interval } else { *next };
            is_due
        };
        loop {
            let wait =
                self.sweep.next_turn().min(next_poll).saturating_duration_since(Instant::now());
            self.hear(if self.hints.is_empty() { wait } else { Duration::ZERO })?;
            self.settle_hints()?;
            if is_due(&mut next_poll, POLL_INTERVAL) {
                self.poll()?;
            }
            if self.is_whole() || self.is_ready {
                let swept = self.sweep.advance(self.change, self.goal.is_some())?;
                self.tell_siblings(&swept);
            }
            if is_due(&mut next_marker, MARKER_INTERVAL) {
                self.change.announce(Stage::Following)?;
            }
            if is_due(&mut next_status, STATUS_INTERVAL) && self.is_ready {
                self.show_status();
            }
            if let Ok((name, stats)) = self.returns.try_recv() {
                self.change.returns.insert(name.clone(), stats);
                return self.leave(dead::is_back(&name));
            }
            self.reconnect()?;
            self.compact()?;
            if let Some(goal) = self.pursue_goal()? {
                return Ok(goal);
            }
        }
    }

    /// Sets the next goal, and returns one that ends the following once it is reached.
    fn pursue_goal(&mut self) -> Result<Option<Goal>, Failure> {
        let quiet_for = Duration::from_secs(self.change.arguments.quiet_for);
        let hears_all = self.lines.values().all(|line| *line == Line::Heard);
        let wanted = match self.is_ready {
            _ if self.change.pace.is_interrupted() && !self.is_whole() => {
                return Ok(Some(Goal::Stop));
            }
            _ if self.change.pace.is_interrupted() => Some(Goal::Stop),
            false => self.is_whole().then_some(Goal::Ready),
            true => (hears_all && self.usage.has_been_quiet_for(quiet_for)).then_some(Goal::Finish),
        };
        if wanted != self.goal.map(|(goal, _)| goal) {
            self.change.poll_all()?;
            self.goal = wanted.map(|goal| (goal, self.change.settler.servers.tick));
            if self.goal.is_some() {
                self.sweep.begin_afresh();
            }
        }
        let settler = &self.change.settler;
        let Some((goal, _)) =
            self.goal.filter(|&(_, tick)| settler.swept.min(settler.listed) >= tick)
        else {
            return Ok(None);
        };
        self.drain()?;
        match goal {
            Goal::Ready => {
                self.change.trust_early_copies();
                self.follow_both_ways();
                (self.is_ready, self.goal) = (true, None);
                self.change.settler.done = Default::default();
                self.change.save(Stage::Following)?;
                self.usage.start_afresh();
                self.events
                    .emit(&Event::Ready { keys: self.change.settler.agreements.count_held() });
                Ok(None)
            }
            Goal::Finish if !self.usage.has_been_quiet_for(quiet_for) => Ok(None),
            goal => Ok(Some(goal)),
        }
    }

    fn follow_both_ways(&mut self) {
        (self.change.settler.phase, self.change.settler.excused) =
            (Phase::Following, Excused::Neither);
    }

    fn note(&mut self, node: Node, request: &Request) -> Result<(), Failure> {
        if request.ring == Some(NEW) {
            let withdrawn = self.change.settler.withdraw_early_copies();
            if !withdrawn.is_empty() {
                self.events
                    .warn(format!("a client has switched before Ready. {SWITCHED_TOO_SOON}"));
            }
            for id in withdrawn {
                self.hints.entry(id).or_default();
            }
            self.follow_both_ways();
        }
        self.usage.count(request);
        let settler = &mut self.change.settler;
        let Some(hashed) = settler.pool.hashed(&request.key) else { return Ok(()) };
        for nodes in settler.pool.route(hashed, node).links() {
            let Some(side) = SIDES.into_iter().find(|&side| nodes[side] == node) else { continue };
            let id = settler.agreements.id_of(&request.key, nodes)?;
            let hint = self.hints.entry(id).or_default();
            hint.asked[side] = true;
            hint.missed[side] |= request.access == Access::Missed;
            hint.stored[side] |= request.access == Access::Stored;
            self.sweep.note_use(id);
        }
        Ok(())
    }

    fn settle_hints(&mut self) -> Result<(), Failure> {
        let hints = std::mem::take(&mut self.hints);
        let mut tasks = hints.into_iter().map(|(id, hint)| Task::hinted(id, hint));
        loop {
            let mut batch = self.change.settler.next_batch(&mut tasks, usize::MAX);
            if batch.is_empty() {
                return Ok(());
            }
            self.change.settler.settle(&mut batch)?;
            for task in batch.iter().filter(|task| task.outcome.is_none()) {
                let waiting = if self.change.settler.can_reach(task.id) {
                    &mut self.hints
                } else {
                    &mut self.parked
                };
                waiting.entry(task.id).or_default().add(task.hint);
            }
            self.tell_siblings(&batch);
        }
    }

    /// Our own writes are not in the log, so a key's other links must be told of them.
    fn tell_siblings(&mut self, batch: &[Task]) {
        let settler = &self.change.settler;
        for task in batch.iter().filter(|_| settler.pool.scope.replicas > 0) {
            if let Some(Action::Copy(OLD) | Action::Delete([true, _])) =
                task.outcome.map(|verdict| verdict.action)
            {
                for id in settler
                    .agreements
                    .links_of(settler.agreements.key(task.id))
                    .filter(|&id| id != task.id)
                {
                    let hint = self.hints.entry(id).or_default();
                    (hint.asked[OLD], hint.stored[OLD]) = (true, true);
                }
            }
        }
    }

    fn compact(&mut self) -> Result<(), Failure> {
        let Change { settler, journal: Some(journal), .. } = &mut *self.change else {
            return Ok(());
        };
        let are_ids_in_use = !(self.is_ready && self.hints.is_empty() && self.parked.is_empty());
        if settler.agreements.is_bloated() && !are_ids_in_use {
            settler.agreements.forget_the_empty()?;
            settler.agreements.rewrite(&journal.agreements(), &settler.pool.names)?;
            self.sweep.forget_ids();
        }
        Ok(())
    }

    fn show_status(&mut self) {
        let (requests, clients) = self.usage.take_window();
        self.events.emit(&Event::Status {
            old_ring_share: (requests != [0; 2])
                .then(|| requests[OLD] as f64 / (requests[OLD] + requests[NEW]) as f64),
            requests: requests[OLD] + requests[NEW],
            old_ring_clients: clients,
            lag_seconds: std::mem::take(&mut self.lag).as_secs_f64(),
            sweep_seconds: self.sweep.duration.as_secs_f64(),
        });
        let pool = self.change.pool();
        for (node, (count, reason)) in std::mem::take(&mut self.change.settler.refusals) {
            self.events.warn(format!(
                "{} refused {}: \"{reason}\"",
                printable(pool.name(node)),
                crate::warm::report::items(count)
            ));
        }
    }

    fn count_work(&mut self) {
        let mut done = std::mem::take(&mut self.change.settler.done);
        // These say how keys stood at some moment, and not what was done.
        (done.already_current, done.missing_on_new, done.written_on_new) = (0, 0, 0);
        self.change.report.done.add(done);
    }

    fn stop(&mut self) -> Result<(), Failure> {
        let state = match self.is_whole() {
            true => {
                "Each moved key is alike on both its servers, but from now on nothing keeps it so. If every client uses the old file, there is nothing more to do, but to begin any other change with --force."
            }
            false => {
                "A server is out of reach, so its keys may differ. If no client has switched, there is nothing more to do, but to begin any other change with --force. Otherwise, if it is dead, add --down with its address; the moved keys that clients were using there become misses."
            }
        };
        self.leave(format!("interrupted. {state} {WHAT_NEXT}"))
    }

    fn leave<T>(&mut self, why: String) -> Result<T, Failure> {
        self.count_work();
        self.note_unused_deaths();
        // What the counters show from here on, no log line will explain.
        self.change.settler.servers.hearing.fill(Hearing::Deaf);
        self.change.save(Stage::Following)?;
        stop(why)
    }

    fn finish(&mut self) -> Result<(), Failure> {
        self.count_work();
        self.usage.take_window();
        self.change.pace.if_interrupted = "Run it with --finish in place of --follow";
        self.change.retire()?;
        for news in self.listeners.close() {
            if let News::Requests(requests) = news {
                requests.iter().for_each(|request| self.usage.count(request));
            }
        }
        let (_, clients) = self.usage.take_window();
        if clients.is_empty() {
            return Ok(());
        }
        let message =
            still_on_the_old_ring(&clients, "It woke while the originals were being deleted.");
        self.change.report.old_ring_clients = clients;
        stop(message)
    }
}
