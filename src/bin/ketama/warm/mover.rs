//! The steps that move one server's items. Every write is conditional on a CAS value or on there
//! being no item, so none can undo a client's; and the ledger is told before each that matters.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;
use std::sync::OnceLock;

use super::journal::Mark;
use super::ledger::{Batch, Entry, Ledger, State};
use super::pace::Pace;
use super::pool::{Pool, now};
use super::report::{Count, Done};
use super::rules::{Situation, Verdict, expiry_of, judge};
use super::survey::Survey;
use crate::io::output::Failure;
use crate::memcached::connection::Connection;
use crate::memcached::meta::{self, Deleted, Item, Stored};

/// What all movers know and count of one server.
#[derive(Default)]
pub struct Node {
    /// `None` if the server has restarted since the first pass.
    pub mark: Option<Mark>,
    pub highest_cas: Count,
    /// The removals since the mark that are known to concern other keys than those yet to be copied.
    pub explained_removals: Count,
    pub refused: Count,
    pub refusal: OnceLock<String>,
    pub evicted: Count,
    pub written_while_finishing: Count,
}

pub struct Work<'a> {
    pub pool: &'a Pool<'a>,
    pub surveys: &'a [Survey],
    pub nodes: Vec<Node>,
    pub is_finish: bool,
    /// When the marks were taken.
    pub marked_at: u64,
    pub pace: Pace,
    pub done: &'a Done,
}

pub struct Mover<'a> {
    work: &'a Work<'a>,
    source: usize,
    connections: BTreeMap<usize, Connection>,
}

/// An entry's place in its batch, and the node to ask about it.
type Target = (usize, usize);

impl<'a> Mover<'a> {
    pub fn new(work: &'a Work<'a>, source: usize) -> Self {
        Self { work, source, connections: BTreeMap::new() }
    }

    fn to(&mut self, node: usize) -> Result<&mut Connection, Failure> {
        Ok(match self.connections.entry(node) {
            Slot::Occupied(open) => open.into_mut(),
            Slot::Vacant(slot) => slot.insert(self.work.pool.connect(node)?),
        })
    }

    /// Sends all the requests before it reads any answer, so that the servers work side by side.
    fn exchange<R, T>(
        &mut self,
        requests: &[R],
        node_of: impl Fn(&R) -> usize,
        ask: impl Fn(&mut Connection, &R),
        read: impl Fn(&mut Connection) -> Result<T, Failure>,
    ) -> Result<Vec<T>, Failure> {
        for request in requests {
            ask(self.to(node_of(request))?, request);
        }
        self.connections.values_mut().try_for_each(Connection::send)?;
        requests.iter().map(|request| read(self.to(node_of(request))?)).collect()
    }

    fn originals(
        &mut self,
        batch: &Batch,
        targets: &[Target],
        wants_values: bool,
    ) -> Result<Vec<Option<Item>>, Failure> {
        let source = self.source;
        let ask = |to: &mut Connection, &(at, _): &Target| {
            to.ask_for(&batch.entries[at].key, wants_values)
        };
        self.exchange(targets, |_| source, ask, Connection::item)
    }

    fn copies(&mut self, batch: &Batch, targets: &[Target]) -> Result<Vec<Option<Item>>, Failure> {
        let ask =
            |to: &mut Connection, &(at, _): &Target| to.ask_for(&batch.entries[at].key, false);
        self.exchange(targets, |target| target.1, ask, Connection::item)
    }

    fn delete(&mut self, batch: &Batch, doomed: &[(Target, u64)]) -> Result<Vec<Deleted>, Failure> {
        for &((_, node), _) in doomed {
            self.work.nodes[node].explained_removals.add(1);
        }
        let ask = |to: &mut Connection, &((at, _), cas): &(Target, u64)| {
            to.ask_to_delete(&batch.entries[at].key, cas)
        };
        self.exchange(doomed, |((_, node), _)| *node, ask, Connection::deleted)
    }

    /// Calls `step` with each batch that has wanted entries, and their destinations.
    fn in_batches(
        &mut self,
        ledger: &Ledger,
        is_wanted: impl Fn(&Entry) -> bool,
        step: impl Fn(&mut Self, &mut Batch, Vec<Target>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (work, mut position) = (self.work, 0);
        while let Some(mut batch) = ledger.read(&mut position, work.pace.batch())? {
            let wanted = batch.entries.iter().enumerate().filter(|(_, entry)| {
                is_wanted(entry) && work.pool.scope.hashed(&entry.key).is_some()
            });
            let targets: Vec<Target> =
                wanted.map(|(at, entry)| (at, work.pool.destination(&entry.key))).collect();
            if !targets.is_empty() {
                work.pace.admit(targets.len());
                step(self, &mut batch, targets)?;
                ledger.update(&batch)?;
            }
        }
        Ok(())
    }

    /// Copies each original over the item with the given CAS value, or where there is none.
    /// Returns those that were stored.
    fn copy(
        &mut self,
        ledger: &Ledger,
        batch: &mut Batch,
        wanted: &[(Target, Option<u64>)],
    ) -> Result<Vec<Target>, Failure> {
        let work = self.work;
        let targets: Vec<Target> = wanted.iter().map(|&(target, _)| target).collect();
        let (mut writes, mut doomed, mut stored) = (Vec::new(), Vec::new(), Vec::new());
        for (&(target, over), original) in wanted.iter().zip(self.originals(batch, &targets, true)?)
        {
            let Some(original) = original else {
                doomed.extend(over.map(|cas| (target, cas)));
                continue;
            };
            let entry = &mut batch.entries[target.0];
            (entry.state, entry.source_cas, entry.expires) =
                (State::Pending, original.cas, expiry_of(&original));
            writes.push((target, over, original));
        }
        ledger.update(batch)?;
        let ask = |to: &mut Connection, ((at, node), over, item): &(Target, Option<u64>, Item)| {
            let survey = &work.surveys[*node];
            let expiry =
                meta::expiry(item.lifetime, survey.stats.time + survey.time.elapsed().as_secs());
            to.ask_to_store(&batch.entries[*at].key, item, expiry, *over);
        };
        let answers = self.exchange(&writes, |write| write.0.1, ask, Connection::stored)?;
        for ((target @ (at, node), over, _), answer) in writes.into_iter().zip(answers) {
            let (entry, node) = (&mut batch.entries[at], &work.nodes[node]);
            match answer {
                Stored::With(cas) => {
                    (entry.state, entry.copy_cas) = (State::Copied, cas);
                    node.highest_cas.raise_to(cas);
                    stored.push(target);
                }
                Stored::Not if over.is_none() && work.pool.scope.anywhere && !work.is_finish => {
                    entry.state = State::Contested;
                }
                Stored::Not => {
                    entry.state = State::Copied;
                    work.done.written_on_both.add(1);
                }
                Stored::Refused(reason) => {
                    node.refused.add(1);
                    node.refusal.get_or_init(|| reason);
                    // The ledger must not say that an old copy is gone before it is.
                    entry.state = if over.is_some() { State::Pending } else { State::Uncopied };
                    doomed.extend(over.map(|cas| (target, cas)));
                }
            }
        }
        self.delete(batch, &doomed)?;
        Ok(stored)
    }

    /// Deletes what the new ring would find on this server though the old ring did not put it there.
    pub fn delete_leftovers(&mut self, arrivals: &Ledger) -> Result<(), Failure> {
        self.in_batches(
            arrivals,
            |_| true,
            |mover, batch, targets| {
                let doomed: Vec<_> = targets
                    .iter()
                    .map(|&target| (target, batch.entries[target.0].source_cas))
                    .collect();
                let answers = mover.delete(batch, &doomed)?;
                let count =
                    |wanted| answers.iter().filter(|&answer| *answer == wanted).count() as u64;
                mover.work.done.leftovers_deleted.add(count(Deleted::Yes));
                mover.work.done.written_on_new.add(count(Deleted::HadChanged));
                Ok(())
            },
        )
    }

    /// Brings up to date the copies that were made before.
    pub fn settle(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        let (work, done) = (self.work, self.work.done);
        let was_copied = |entry: &Entry| matches!(entry.state, State::Pending | State::Copied);
        self.in_batches(ledger, was_copied, |mover, batch, targets| {
            let originals = mover.originals(batch, &targets, false)?;
            let copies = mover.copies(batch, &targets)?;
            let (mut stale, mut doomed) = (Vec::new(), Vec::new());
            for ((target, original), copy) in targets.into_iter().zip(originals).zip(copies) {
                let (entry, node) = (&mut batch.entries[target.0], &work.nodes[target.1]);
                let situation = Situation {
                    is_finish: work.is_finish,
                    has_source_restarted: work.nodes[mover.source].mark.is_none(),
                    has_destination_restarted: node.mark.is_none(),
                };
                let verdict = judge(entry, original.as_ref(), copy.as_ref(), &situation);
                if let (Verdict::Missing | Verdict::Theirs { .. }, Some(original)) =
                    (&verdict, &original)
                {
                    entry.source_cas = original.cas;
                }
                match verdict {
                    Verdict::Keep => done.already_current.add(1),
                    Verdict::Recopy(cas) => stale.push((target, Some(cas))),
                    Verdict::Delete(cas) => {
                        let count =
                            if original.is_some() { &done.in_doubt } else { &done.deletes_carried };
                        count.add(1);
                        doomed.push((target, cas, original.map(|original| original.cas)));
                    }
                    Verdict::Missing if work.is_finish && entry.copy_cas != 0 => {
                        let was_alive_at_mark =
                            entry.expires == 0 || entry.expires > work.marked_at;
                        node.explained_removals
                            .add(u64::from(was_alive_at_mark && entry.state == State::Copied));
                        done.missing_on_new.add(1);
                    }
                    Verdict::Missing => (entry.state, entry.copy_cas) = (State::Uncopied, 0),
                    Verdict::Theirs { has_source_changed: true } => done.written_on_both.add(1),
                    Verdict::Theirs { has_source_changed: false } => done.written_on_new.add(1),
                }
            }
            done.copied.add(mover.copy(ledger, batch, &stale)?.len() as u64);
            let by_cas: Vec<_> = doomed.iter().map(|&(target, cas, _)| (target, cas)).collect();
            mover.delete(batch, &by_cas)?;
            for ((at, _), _, source_cas) in doomed {
                let entry = &mut batch.entries[at];
                entry.source_cas = source_cas.unwrap_or(0);
                if !work.is_finish {
                    (entry.state, entry.copy_cas) = (State::Uncopied, 0);
                }
            }
            Ok(())
        })
    }

    /// Before the switch: copies the items that have no copy.
    pub fn copy_the_rest(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        self.in_batches(
            ledger,
            |entry| entry.state == State::Uncopied,
            |mover, batch, targets| {
                let wanted: Vec<_> = targets.into_iter().map(|target| (target, None)).collect();
                mover.work.done.copied.add(mover.copy(ledger, batch, &wanted)?.len() as u64);
                Ok(())
            },
        )
    }

    /// Keeps the targets on servers from which nothing can have been deleted unseen, and returns the
    /// others. The delete of a key that has no copy leaves no trace but in the server's counters.
    fn part_with_doubtful(&mut self, targets: &mut Vec<Target>) -> Result<Vec<Target>, Failure> {
        let mut is_quiet = BTreeMap::new();
        for &(_, node) in targets.iter() {
            if let Slot::Vacant(slot) = is_quiet.entry(node) {
                let (stats, known) = (self.to(node)?.stats()?, &self.work.nodes[node]);
                slot.insert(known.mark.is_some_and(|mark| {
                    stats.flushes == mark.stats.flushes
                        && stats.removals <= mark.stats.removals + known.explained_removals.get()
                }));
            }
        }
        Ok(targets.extract_if(.., |(_, node)| !is_quiet[node]).collect())
    }

    /// After the switch: copies the items that have no copy, unless that might undo a delete.
    pub fn carry_the_rest(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        let done = self.work.done;
        let has_no_copy = |entry: &Entry| matches!(entry.state, State::Uncopied | State::Contested);
        self.in_batches(ledger, has_no_copy, |mover, batch, targets| {
            let originals = mover.originals(batch, &targets, false)?;
            let (copies, mut absent) = (mover.copies(batch, &targets)?, Vec::new());
            for ((target, original), copy) in targets.into_iter().zip(originals).zip(copies) {
                let (entry, Some(original)) = (&mut batch.entries[target.0], original) else {
                    continue;
                };
                entry.source_cas = original.cas;
                match copy {
                    Some(_) => done.written_on_both.add(1),
                    None if entry.state == State::Contested => done.in_doubt.add(1),
                    None => absent.push(target),
                }
            }
            let doubtful = mover.part_with_doubtful(&mut absent)?;
            let wanted: Vec<_> = absent.into_iter().map(|target| (target, None)).collect();
            let mut stored = mover.copy(ledger, batch, &wanted)?;
            // A delete may have come between the question and the copy.
            let overtaken = mover.part_with_doubtful(&mut stored)?;
            let doomed: Vec<_> = overtaken
                .iter()
                .map(|&target| (target, batch.entries[target.0].copy_cas))
                .collect();
            mover.delete(batch, &doomed)?;
            done.copied.add(stored.len() as u64);
            done.in_doubt.add((doubtful.len() + doomed.len()) as u64);
            Ok(())
        })
    }

    /// Turns each key that was found on two servers into a miss.
    pub fn drop_contested(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        self.in_batches(
            ledger,
            |entry| entry.state == State::Contested,
            |mover, batch, targets| {
                let copies = targets.iter().zip(mover.copies(batch, &targets)?);
                let doomed: Vec<_> =
                    copies.filter_map(|(&target, copy)| Some((target, copy?.cas))).collect();
                mover.work.done.in_doubt.add(doomed.len() as u64);
                mover.delete(batch, &doomed).map(drop)
            },
        )
    }

    /// Finds the copies that have not lasted.
    pub fn verify(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        self.in_batches(
            ledger,
            |entry| entry.state == State::Copied,
            |mover, batch, targets| {
                let copies = targets.iter().zip(mover.copies(batch, &targets)?);
                for (&(at, node), _) in copies.filter(|(_, copy)| copy.is_none()) {
                    let entry = &mut batch.entries[at];
                    mover.work.nodes[node]
                        .evicted
                        .add(u64::from(entry.expires == 0 || entry.expires > now() + 2));
                    // It may have been dropped for a duplicate on another server.
                    let state = if mover.work.pool.scope.anywhere {
                        State::Contested
                    } else {
                        State::Uncopied
                    };
                    (entry.state, entry.copy_cas) = (state, 0);
                }
                Ok(())
            },
        )
    }

    /// Deletes the originals, but none that has changed since it was settled.
    pub fn retire(&mut self, ledger: &Ledger) -> Result<(), Failure> {
        let (work, source) = (self.work, self.source);
        self.in_batches(
            ledger,
            |entry| entry.source_cas != 0,
            |mover, batch, targets| {
                targets.iter().for_each(|&(at, _)| batch.entries[at].is_retired = true);
                ledger.update(batch)?;
                let doomed: Vec<_> = targets
                    .iter()
                    .map(|&(at, _)| ((at, source), batch.entries[at].source_cas))
                    .collect();
                for (&(at, _), answer) in targets.iter().zip(mover.delete(batch, &doomed)?) {
                    batch.entries[at].is_retired = answer != Deleted::HadChanged;
                    work.done.old_copies_deleted.add(u64::from(answer == Deleted::Yes));
                    work.nodes[source]
                        .written_while_finishing
                        .add(u64::from(answer == Deleted::HadChanged));
                }
                Ok(())
            },
        )
    }
}
