//! The follower's line to each server's log: opening it, losing it, and knowing how far it has been read.

use std::time::{Duration, Instant};

use super::{Follower, POLL_INTERVAL};
use crate::io::output::{Failure, printable};
use crate::memcached::connection::Activity;
use crate::memcached::server::Stats;
use crate::warm::evidence::Hearing;
use crate::warm::listen::{self, News};
use crate::warm::pool::{Node, now};
use crate::warm::rule::SIDES;
use crate::warm::settle::Settler;

/// Short, so that we hear a restarted server before its clients are back.
const RECONNECT_DELAY: Duration = Duration::from_millis(10);
/// Few enough that the first of them is not kept waiting.
const MOST_HINTS: usize = 256;

#[derive(Clone, PartialEq)]
pub enum Line {
    /// With whether it has been open before.
    Opening(bool),
    Heard,
    Refused,
}

impl Follower<'_, '_> {
    pub(super) fn is_whole(&self) -> bool {
        self.lines.values().all(|line| !matches!(line, Line::Opening(_)))
    }

    /// Takes in the news, waiting so long for the first.
    pub(super) fn hear(&mut self, mut wait: Duration) -> Result<(), Failure> {
        while self.hints.len() < MOST_HINTS
            && let Some((node, news)) = self.listeners.next(std::mem::take(&mut wait))
        {
            match news {
                News::Opened(connection, stats, refusal) => {
                    self.change.settler.servers.replace(node, *connection);
                    self.rejoin(node, *stats, refusal)?;
                }
                News::Requests(requests) => {
                    requests.iter().try_for_each(|request| self.note(node, request))?
                }
                News::Probe(sent) => {
                    let lag = self.start.elapsed().saturating_sub(Duration::from_micros(sent));
                    self.change.settler.heard_until[node as usize] =
                        now() - lag.as_secs() as u32 - 1;
                    self.usage.note_probe(node, sent);
                    self.lag = self.lag.max(lag);
                }
                News::Skipped => self.usage.distrust_the_quiet(),
                News::Lost(failure) => self.change.settler.servers.lose(node, failure),
            }
        }
        Ok(())
    }

    /// `stats` is from the moment at which the log begins.
    fn rejoin(&mut self, node: Node, stats: Stats, refusal: Option<String>) -> Result<(), Failure> {
        let name = printable(self.change.settler.pool.name(node));
        let line = if refusal.is_some() { Line::Refused } else { Line::Heard };
        if self.lines.insert(node, line) == Some(Line::Opening(true)) {
            self.events.warn(format!("{name} is back"));
            self.change.settler.servers.hearing[node as usize] =
                Hearing::Rejoining(self.usage.rings_in_use_since_the_loss_of(node));
        }
        let has_restarted =
            self.change.settler.servers.take_reading(node, stats, Activity::default());
        self.change.after_reading(node, has_restarted)?;
        let servers = &self.change.settler.servers;
        let is_in_doubt = |side| servers.witness(node).may_hide_a_change(side, servers.tick - 1);
        if has_restarted && SIDES.into_iter().any(is_in_doubt) {
            self.events.warn(format!("{name} has restarted, and clients' last writes to it may have gone unheard. So the moved keys that they were using there become misses"));
        }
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

    pub(super) fn reconnect(&mut self) -> Result<(), Failure> {
        for (node, failure) in std::mem::take(&mut self.change.settler.servers.losses) {
            if self.lines.insert(node, Line::Opening(true)) != Some(Line::Opening(true)) {
                self.events.warn(format!("{failure}. Its keys wait until it is back; to give it up, interrupt this, which will say how"));
            }
            self.listeners.restart(node, RECONNECT_DELAY)?;
        }
        Ok(())
    }

    /// Tells the journal of the lost servers that nothing can have died with, for each ring.
    pub(super) fn note_unused_deaths(&mut self) {
        let Settler { servers, swept, listed, .. } = &mut self.change.settler;
        let is_deaf = !self.is_ready || self.lines.values().any(|line| *line == Line::Refused);
        for (&node, _) in self.lines.iter().filter(|(_, line)| **line == Line::Opening(true)) {
            let in_use = self.usage.rings_in_use_since_the_loss_of(node);
            let witness = &mut servers.witnesses[node as usize];
            witness.died_unused = SIDES.map(|side| {
                !(is_deaf
                    || in_use[side]
                    || witness.may_have_missed_requests(side, *swept.min(listed)))
            });
        }
    }

    /// Reads the counters, and sends each server a probe.
    pub(super) fn poll(&mut self) -> Result<(), Failure> {
        for (&node, line) in &self.lines {
            let (settler, sent) =
                (&mut self.change.settler, self.start.elapsed().as_micros() as u64);
            let dropped = |settler: &Settler| settler.servers.witness(node).gap;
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
    pub(super) fn drain(&mut self) -> Result<(), Failure> {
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
}
