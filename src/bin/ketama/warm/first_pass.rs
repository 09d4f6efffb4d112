//! The first pass: copy the moved keys while the clients use the old ring, and change nothing that it can read.

use super::agreements::{Agreements, Id};
use super::change::{Change, adopt};
use super::evidence::Tick;
use super::guards::{self, stop};
use super::journal::{Journal, Record, Stage};
use super::report::{Eviction, items};
use super::rule::{Agreement, Item, NEW, OLD, Phase, digest_of};
use super::settle::{Excused, Task};
use super::survey::Surveys;
use super::switch::Listed;
use super::{copies, diagnosis};
use crate::io::output::{Failure, printable, warn};
use crate::memcached::memory::Sizes;

pub enum Outcome {
    Copied(Vec<Failure>),
    /// Nothing was written, because of this sign that clients have switched.
    TooLate(String),
}

pub const SWITCHED_TOO_SOON: &str = "The copying may have undone deletes, so those copies are deleted again, and their keys are misses on the new ring";

const IF_SO: &str = "If all clients have switched, run --finish; if only some have, --follow";

impl Change<'_> {
    /// It names the files, since an operator who has swapped them would agree to "the old ring".
    fn if_not(&self) -> String {
        let [old, new] = [&self.arguments.old, &self.arguments.new]
            .map(|path| printable(&path.to_string_lossy()));
        format!(
            "If every client uses {old}, --force starts afresh, and deletes what was written by {new}"
        )
    }

    pub fn too_late_to_begin(&self, sign: &str) -> String {
        format!(
            "{sign}. Check the order of the two files. If clients have switched without warming, it is too late to copy: switch any others too, and go back only by warming the other way round, with --force. {}. Nothing was written.",
            self.if_not()
        )
    }

    pub fn first_pass(&mut self) -> Result<(), Failure> {
        if let Some(record) = self.record.as_ref().filter(|record| record.allows_a_switch()) {
            let dead = self.newly_dead(NEW, &record.scope.down);
            let newly_dead = dead.first().map(|&node| self.settler.pool.name(node));
            if let Some(name) = newly_dead.or(self.returns.keys().next().map(String::as_str)) {
                return stop(format!(
                    "{} has died since the copying, and clients may have written to it. {IF_SO}. {}. Nothing was written.",
                    printable(name),
                    self.if_not()
                ));
            }
        }
        match self.copy()? {
            Outcome::Copied(complaints) if complaints.is_empty() => Ok(()),
            Outcome::Copied(complaints) => Err(Failure::Several(complaints)),
            Outcome::TooLate(sign) if self.record.is_some() => {
                stop(format!("{sign}. {IF_SO}. {}. Nothing was written.", self.if_not()))
            }
            Outcome::TooLate(sign) => stop(self.too_late_to_begin(&sign)),
        }
    }

    pub fn copy(&mut self) -> Result<Outcome, Failure> {
        if self.arguments.dry_run || self.report.is_idle {
            let (surveys, _) = self.survey_and_check(false)?;
            return self.forecast_evictions(&surveys).map(|()| Outcome::Copied(Vec::new()));
        }
        let (pool, is_forced) = (self.pool(), self.arguments.force && self.record.is_none());
        let way_back = match self.report.old_fingerprint == self.report.new_fingerprint {
            true => None,
            false => Some(Journal::open([pool.ring(NEW), pool.ring(OLD)], &pool.scope.key_prefix)?),
        };
        let opposite =
            way_back.as_ref().filter(|_| !is_forced).map(Journal::record).transpose()?.flatten();
        let opposite =
            opposite.filter(|record| record.stage != Stage::Finished && self.is_current(record));
        if !is_forced {
            guards::may_copy(self, opposite.as_ref())?;
        }
        if self.record.as_ref().is_some_and(|record| record.stage == Stage::Overtaken) {
            return Ok(Outcome::TooLate("clients switched during the last pass".into()));
        }
        self.record = self
            .record
            .take()
            .filter(|record| !matches!(record.stage, Stage::Clearing | Stage::Finished));
        let is_fresh = self.record.is_none() && opposite.is_none();
        self.take_up(way_back.as_ref().zip(opposite.as_ref()))?;
        let start = self.settler.servers.tick;
        if is_fresh {
            (self.settler.swept, self.settler.listed) = (start, start);
        }

        let (surveys, listed) = self.survey_and_check(true)?;
        if is_forced {
            if self.report.already_on_new > 0
                && let Some(sign) = self.listen_for_the_new_ring()?
            {
                return stop(format!(
                    "{sign}, and --force would undo what they write. Leave it out, or put them back on the old file first. Nothing was written."
                ));
            }
        } else if let Some(sign) = self.sign_of_a_switch(is_fresh, &listed)? {
            return if opposite.is_some() {
                stop(guards::FINISH_THE_OPPOSITE.into())
            } else {
                Ok(Outcome::TooLate(sign))
            };
        }
        self.forecast_evictions(&surveys)?;
        self.claim(if is_fresh { Stage::Clearing } else { Stage::Copying })?;
        // That journal describes a pool which this pass is about to change.
        way_back.iter().try_for_each(Journal::clear)?;
        let all = self.settler.agreements.ids();
        if is_fresh {
            self.settler.phase = Phase::Clearing;
            self.settle_all(
                "deleting leftovers",
                all.clone().filter(|&id| listed[id as usize] != Listed::Nothing),
            )?;
            self.settler.done.in_doubt = 0;
            self.enter(Stage::Copying)?;
        }
        self.settler.phase = Phase::Copying;
        self.settle_links_to_the_dead()?;
        self.doubt_the_duplicates()?;
        // Where the listing showed nothing, the copy's own condition is check enough.
        let task = |id| {
            Task::reading(
                id,
                [true, listed[id as usize] != Listed::Nothing || pool.scope.anywhere || !is_fresh],
            )
        };
        self.settle_each("copying", all.map(task), |_, _| Ok(()))?;
        self.count_work();
        self.poll_all()?;
        // What clients deleted between two passes of this change counts too.
        let since = if self.record.is_some() { 0 } else { start };
        if let Some(sign) = self.sign_of_a_switch_since(since)? {
            let withdrawn = self.settler.withdraw_early_copies();
            self.settle_all("deleting the copies", withdrawn)?;
            self.count_work();
            self.save(Stage::Overtaken)?;
            return stop(format!("{sign}. {SWITCHED_TOO_SOON}. {IF_SO}. {}.", self.if_not()));
        }
        self.trust_early_copies();
        self.count_evicted_copies(start)?;
        (self.settler.swept, self.settler.listed) = (start, start);
        self.enter(Stage::Copied)?;
        self.warn_of_down();
        Ok(Outcome::Copied(self.complaints(&surveys)))
    }

    /// Takes up this change's journal, or else the opposite change's, turned round.
    pub fn take_up(&mut self, opposite: Option<(&Journal, &Record)>) -> Result<(), Failure> {
        let (own, record) = (self.journal.as_ref(), self.record.clone());
        let agreements = match (own.zip(record.as_ref()), opposite) {
            (Some((journal, record)), _) => journal.read(record, &self.settler, OLD)?,
            (None, Some((journal, record))) => journal.read(record, &self.settler, NEW)?,
            (None, None) => Agreements::default(),
        };
        self.resume(record.as_ref().or(opposite.map(|(_, record)| record)), agreements)
    }

    /// Lists the servers, and fails unless the old ring explains what is on them.
    fn survey_and_check(&mut self, keeps_keys: bool) -> Result<(Surveys, Vec<Listed>), Failure> {
        let mut listed = Vec::new();
        let surveys = self.list(|agreements, key, item| {
            if keeps_keys {
                let id = adopt(agreements, key, item)?;
                listed.resize(agreements.len(), Listed::Nothing);
                if item.side == NEW {
                    // The agreement may be with an old server that has died since.
                    let is_as_agreed = agreements.links_of(key).any(|id| {
                        let link = agreements.link(id);
                        (link.nodes[NEW], link.agreement.held[NEW].cas)
                            == (item.nodes[NEW], item.cas)
                    });
                    listed[id as usize] =
                        if is_as_agreed { Listed::AsAgreed } else { Listed::Other };
                }
            }
            Ok(())
        })?;
        listed.resize(self.settler.agreements.len(), Listed::Nothing);
        let pool = self.pool();
        if self.record.is_none() && pool.scope.replicas == 0 && !pool.scope.anywhere {
            let replicas = copies::count(&pool, &mut self.settler.servers, &surveys);
            self.settler.servers.check()?;
            if replicas > 0 {
                self.change_scope(|scope| scope.replicas = replicas)?;
                self.settler.agreements = Agreements::default();
                return self.survey_and_check(keeps_keys);
            }
        }
        diagnosis::check_fit(&pool, &surveys, self.old_file)?;
        Ok((surveys, listed))
    }

    fn forecast_evictions(&mut self, surveys: &Surveys) -> Result<(), Failure> {
        for (node, own) in surveys {
            let mut arriving: Sizes =
                own.arrivals.iter().map(|(&size, &count)| (size, -count)).collect();
            for (&size, &count) in
                surveys.iter().filter_map(|(_, survey)| survey.leaving.get(node)).flatten()
            {
                *arriving.entry(size).or_default() += count;
            }
            let evicted =
                self.settler.servers.with(*node, |to| to.evictions_for(&arriving)).unwrap_or(0);
            if evicted > 0 {
                let (server, held) = (
                    self.settler.pool.name(*node).to_owned(),
                    self.settler.servers.witness(*node).stats.items,
                );
                warn(format_args!(
                    "{} is full: to take the copies it will evict about {}, and it holds {held} now",
                    printable(&server),
                    items(evicted)
                ));
                self.report.evictions.push(Eviction { server, items: evicted, held });
            }
        }
        self.settler.servers.check()
    }

    /// Under `--anywhere`, a key with different values on two servers is stale on one of them.
    fn doubt_the_duplicates(&mut self) -> Result<(), Failure> {
        let (agreements, servers) = (&mut self.settler.agreements, &mut self.settler.servers);
        for id in agreements.ids().filter(|_| self.settler.pool.scope.anywhere) {
            let (key, new) = (agreements.key(id).to_vec(), agreements.link(id).nodes[NEW]);
            let twins: Vec<Id> = agreements.links_of(&key).collect();
            if twins.len() < 2 || !agreements.link(id).agreement.is_empty() {
                continue;
            }
            let value_on = |&twin: &Id| {
                servers.with(agreements.link(twin).nodes[OLD], |to| to.value_of(&key))?
            };
            let values: Vec<_> = twins.iter().filter_map(value_on).collect();
            if values.iter().any(|value| *value != values[0]) {
                let present = servers.with(new, |to| to.get(&key)).flatten();
                let present = present.map(|item| Item {
                    cas: item.cas,
                    digest: digest_of(&item.value, item.flags),
                    expires: 0,
                    is_number: false,
                });
                twins
                    .into_iter()
                    .for_each(|twin| agreements.record(twin, Agreement::doubting(present)));
            }
        }
        servers.check()
    }

    fn count_evicted_copies(&mut self, start: Tick) -> Result<(), Failure> {
        let (servers, agreements) = (&self.settler.servers, &self.settler.agreements);
        let is_at_risk = |&id: &Id| {
            let link = agreements.link(id);
            link.agreement.holds(NEW) && servers.witness(link.nodes[NEW]).may_have_lost_items(start)
        };
        let at_risk: Vec<Id> = agreements.ids().filter(is_at_risk).collect();
        self.settler.excused = Excused::New;
        self.settle_all("verifying", at_risk)?;
        self.settler.excused = Excused::Neither;
        self.report.copies_evicted = std::mem::take(&mut self.settler.done).missing_on_new;
        Ok(())
    }
}
