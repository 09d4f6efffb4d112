//! Following: keep each moved key alike on both its servers while the clients switch, and finish
//! once they have. The log names the keys to settle at once, and the sweep catches what it missed.

use std::collections::HashMap;
use std::io::Write;
use std::time::{Duration, Instant};

use super::agreements::Id;
use super::change::Change;
use super::events::{Event, Events};
use super::evidence::{Hearing, Tick};
use super::finish::still_on_the_old_ring;
use super::first_pass::Outcome;
use super::guards::stop;
use super::journal::Stage;
use super::listen::{self, Listeners, News, Request};
use super::pool::{Node, now};
use super::rule::{Action, NEW, OLD, Phase, SIDES};
use super::settle::{Excused, Hint, Task};
use super::sweep::Sweep;
use super::usage::Usage;
use crate::io::output::{Failure, printable};
use crate::io::progress;
use crate::memcached::log::Access;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const STATUS_INTERVAL: Duration = Duration::from_secs(2);
/// Often enough that a full server does not evict the marker.
const MARKER_INTERVAL: Duration = Duration::from_secs(10);
const RECONNECT_DELAY: Duration = Duration::from_millis(50);
/// Few enough that the first of them is not kept waiting.
const MOST_HINTS: usize = 256;

const WHAT_NEXT: &str = "To go on, run the same command again. If every client has switched, run it with --finish in place of --follow.";

/// Why every key is being settled once more, at full speed.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Ready,
    Finish,
    Stop,
}

#[derive(Clone, PartialEq)]
enum Line {
    /// With whether it has been open before.
    Opening(bool),
    Heard,
    Refused,
}

struct Follower<'a, 'b> {
    change: &'b mut Change<'a>,
    events: Events<'b>,
    listeners: Listeners,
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
    /// Whether this run made the first pass, and has yet to hear the new ring.
    has_copied_unheard: bool,
}

impl Change<'_> {
    pub fn follow(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        self.pace.catch_interrupts()?;
        let is_resumed =
            self.record.as_ref().is_some_and(|record| record.stage == Stage::Following);
        let has_copied = !is_resumed
            && match self.copy()? {
                Outcome::Copied(_) if self.report.is_idle => return Ok(()),
                Outcome::Copied(complaints) => {
                    complaints.into_iter().for_each(crate::io::output::warn);
                    true
                }
                Outcome::TooLate(sign) if self.record.is_none() => {
                    return stop(super::first_pass::too_late_to_begin(&sign));
                }
                Outcome::TooLate(_) => false,
            };
        if has_copied {
            self.settler.excused = Excused::New;
            self.enter(Stage::Following)?;
        } else {
            self.take_up(None)?;
            self.settler.phase = Phase::Following;
            self.claim(Stage::Following)?;
        }
        progress::now("");
        let (pool, is_json) = (self.pool(), self.arguments.json);
        let mut follower = Follower {
            events: Events::new(out, is_json),
            listeners: Listeners::start(&pool)?,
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
            has_copied_unheard: has_copied,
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
            self.reconnect()?;
            self.compact()?;
            if let Some(goal) = self.pursue_goal()? {
                return Ok(goal);
            }
        }
    }

    fn is_whole(&self) -> bool {
        self.lines.values().all(|line| !matches!(line, Line::Opening(_)))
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

    /// Takes in the news, waiting so long for the first.
    fn hear(&mut self, mut wait: Duration) -> Result<(), Failure> {
        while self.hints.len() < MOST_HINTS
            && let Some((node, news)) = self.listeners.next(std::mem::take(&mut wait))
        {
            match news {
                News::Opened(connection, refusal) => {
                    self.change.settler.servers.replace(node, *connection);
                    self.rejoin(node, refusal)?;
                }
                News::Requests(requests) => {
                    requests.iter().try_for_each(|request| self.note(node, request))?
                }
                News::Probe(sent) => {
                    let lag = self.start.elapsed().saturating_sub(Duration::from_micros(sent));
                    self.change.settler.heard_until[node as usize] =
                        now() - lag.as_secs() as u32 - 1;
                    self.usage.probes.insert(node, sent);
                    self.lag = self.lag.max(lag);
                }
                News::Skipped => self.usage.distrust_the_quiet(),
                News::Lost(failure) => self.change.settler.servers.lose(node, failure),
            }
        }
        Ok(())
    }

    fn rejoin(&mut self, node: Node, refusal: Option<String>) -> Result<(), Failure> {
        let name = printable(self.change.settler.pool.name(node));
        let line = if refusal.is_some() { Line::Refused } else { Line::Heard };
        if self.lines.insert(node, line) == Some(Line::Opening(true)) {
            self.events.warn(format!("{name} is back"));
            self.change.settler.servers.hearing[node as usize] =
                Hearing::Rejoining(self.usage.rings_in_use_since_the_loss());
        }
        self.change.poll(node)?;
        self.change.settler.servers.hearing[node as usize] = match &refusal {
            Some(_) => Hearing::Deaf,
            None => Hearing::Listening(self.usage.rings_in_use()),
        };
        if let Some(reason) = refusal {
            self.events.warn(format!("{name} refuses `watch` (\"{reason}\"). Its changes are carried only by the sweep, which is slower, and its clients cannot be seen. So once they have all switched, interrupt this and run --finish"));
        }
        for (id, hint) in std::mem::take(&mut self.parked) {
            self.hints.entry(id).or_default().add(hint);
        }
        self.usage.distrust_the_quiet();
        Ok(())
    }

    fn reconnect(&mut self) -> Result<(), Failure> {
        for (node, failure) in std::mem::take(&mut self.change.settler.servers.losses) {
            if self.lines.insert(node, Line::Opening(true)) != Some(Line::Opening(true)) {
                self.events.warn(format!("{failure}. Its keys wait until it is back; to give it up, interrupt this and run it again with --down"));
                self.usage.note_a_loss();
            }
            self.listeners.restart(node, RECONNECT_DELAY)?;
        }
        Ok(())
    }

    fn note(&mut self, node: Node, request: &Request) -> Result<(), Failure> {
        if request.ring == Some(NEW) {
            if std::mem::take(&mut self.has_copied_unheard) && !self.is_ready {
                self.events.warn("a client switched before Ready, so the copying may have undone its deletes. When this has finished, flush the servers that gained keys".into());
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

    /// Reads the counters, and sends each server a probe.
    fn poll(&mut self) -> Result<(), Failure> {
        for (&node, line) in &self.lines {
            let (settler, sent) =
                (&mut self.change.settler, self.start.elapsed().as_micros() as u64);
            let dropped = |settler: &super::settle::Settler| settler.servers.witness(node).gap;
            let gap_before = dropped(settler);
            match line {
                Line::Heard if settler.servers.is_connected(node) => {
                    settler.servers.hearing[node as usize] =
                        Hearing::Listening(self.usage.rings_in_use());
                    settler.servers.with(node, |to| listen::probe(to, sent));
                }
                // Its counters tell all that we will ever learn.
                Line::Refused => settler.heard_until[node as usize] = now(),
                _ => continue,
            }
            self.change.poll(node)?;
            let has_gap = *line == Line::Heard && dropped(&self.change.settler) != gap_before;
            if has_gap
                && self.is_ready
                && self.goal.is_none()
                && !std::mem::replace(&mut self.has_warned_of_gaps, true)
            {
                let name = printable(self.change.settler.pool.name(node));
                self.events.warn(format!(
                    "{name} has dropped log lines. The sweep will catch what they told of, later"
                ));
            }
        }
        Ok(())
    }

    /// Settles all that the servers have logged so far.
    fn drain(&mut self) -> Result<(), Failure> {
        let (since, deadline) = (
            self.start.elapsed().as_micros() as u64,
            Instant::now() + self.change.settler.pool.timeout,
        );
        let mut next_poll = Instant::now();
        loop {
            if next_poll <= Instant::now() {
                next_poll = Instant::now() + POLL_INTERVAL / 5;
                self.poll()?;
            }
            self.hear(POLL_INTERVAL / 20)?;
            self.settle_hints()?;
            let is_behind = |(node, line): (&Node, &Line)| {
                *line == Line::Heard
                    && self.change.settler.servers.is_connected(*node)
                    && self.usage.probes.get(node).is_none_or(|&sent| sent < since)
            };
            if !self.lines.iter().any(is_behind) {
                return self.settle_hints();
            } else if Instant::now() > deadline {
                self.usage.distrust_the_quiet();
                return Ok(());
            }
        }
    }

    fn compact(&mut self) -> Result<(), Failure> {
        let Change { settler, journal: Some(journal), .. } = &mut *self.change else {
            return Ok(());
        };
        if settler.agreements.is_bloated() && self.hints.is_empty() && self.parked.is_empty() {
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
                super::report::items(count)
            ));
        }
    }

    fn count_work(&mut self) {
        let mut done = std::mem::take(&mut self.change.settler.done);
        // The sweep finds the same of a key each time round.
        (done.already_current, done.missing_on_new, done.written_on_new) = (0, 0, 0);
        self.change.report.done.add(done);
    }

    fn stop(&mut self) -> Result<(), Failure> {
        self.count_work();
        let state = match self.is_whole() {
            true => {
                "Each moved key is alike on both its servers, but from now on nothing keeps it so. If every client uses the old file, there is nothing more to do, but to begin any other change with --force."
            }
            false => {
                "A server is out of reach, so its keys may differ; if it is dead, add --down with its address."
            }
        };
        // What the counters show from here on, no log line will explain.
        self.change.settler.servers.hearing.fill(Hearing::Deaf);
        self.change.save(Stage::Following)?;
        stop(format!("interrupted. {state} {WHAT_NEXT}"))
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
