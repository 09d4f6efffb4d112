//! A whole run: the order of its steps, and the checks between them.

use std::iter::repeat;
use std::time::Duration;

use ketama::{Ring, ServerFile};

use super::fit;
use super::guards::{refuse_after_the_switch, refuse_aliases, refuse_to_undo_writes, stop};
use super::journal::{Journal, Mark, Record, Stage, unfinished_prefix};
use super::ledger::Ledger;
use super::mover::{Mover, Node, Work};
use super::pace::Pace;
use super::pool::{Pool, Scope};
use super::report::{Report, Transfer, items};
use super::survey::{Survey, check_fit, survey};
use crate::args::Warm;
use crate::io::output::{Failure, warn};
use crate::io::progress;

/// Each server may have a failure of its own.
pub struct Failures(pub Vec<Failure>);

impl From<Failure> for Failures {
    fn from(failure: Failure) -> Self {
        Self(vec![failure])
    }
}

impl From<Vec<Failure>> for Failures {
    fn from(failures: Vec<Failure>) -> Self {
        Self(failures)
    }
}

pub fn run(
    arguments: &Warm,
    old_file: &ServerFile,
    old: &Ring,
    new: &Ring,
    report: &mut Report,
) -> Result<(), Failures> {
    let mut scope = Scope {
        key_prefix: arguments.prefix.bytes().to_vec(),
        leave: arguments.leave.iter().map(|prefix| prefix.as_bytes().to_vec()).collect(),
        anywhere: arguments.anywhere,
    };
    if arguments.finish && arguments.prefix.key_prefix.is_none() {
        scope.key_prefix = unfinished_prefix(old, new)?.unwrap_or_default();
    }
    let journal =
        (!arguments.dry_run).then(|| Journal::open(old, new, &scope.key_prefix)).transpose()?;
    report.journal = journal.as_ref().map(|journal| journal.directory.display().to_string());
    let record =
        journal.as_ref().filter(|_| !arguments.force).map(Journal::record).transpose()?.flatten();
    if let Some(record) =
        record.as_ref().filter(|record| arguments.finish || record.stage != Stage::Finished)
    {
        scope.leave.retain(|prefix| !record.scope.leave.contains(prefix));
        scope.leave.extend_from_slice(&record.scope.leave);
        scope.anywhere |= record.scope.anywhere;
    } else if arguments.finish {
        return stop("there is no first pass to finish: no journal for these two rings was found. Run --finish on the host, and as the user, that ran the first pass.".into());
    }

    let pool = Pool::new(old, new, scope, Duration::from_secs(arguments.timeout))?;
    let way_back = journal
        .as_ref()
        .filter(|_| !arguments.finish)
        .and_then(|_| Journal::open(new, old, &pool.scope.key_prefix).ok());
    let unfinished =
        way_back.as_ref().filter(|_| !arguments.force).map(Journal::record).transpose()?.flatten();
    let unfinished = unfinished.filter(|record| record.stage != Stage::Finished);
    progress::now("listing");
    let surveys = pool.on_each(fit::chances(&pool).into_iter(), |node, chance| {
        survey(&pool, node, chance, journal.as_ref(), unfinished.as_ref().or(record.as_ref()))
    })?;
    summarise(&pool, &surveys, report);
    check_fit(&pool, &surveys, old_file)?;
    let Some(journal) = journal else { return Ok(()) };
    refuse_aliases(&pool, &surveys)?;

    let node = |(node, survey): (usize, &Survey)| Node {
        mark: record
            .as_ref()
            .and_then(|record| record.mark(&pool.name(node), &survey.stats))
            .copied(),
        ..Node::default()
    };
    let work = Work {
        pool: &pool,
        surveys: &surveys,
        nodes: surveys.iter().enumerate().map(node).collect(),
        is_finish: arguments.finish,
        marked_at: record.as_ref().map_or(0, |record| record.time),
        pace: Pace::new(arguments.rate),
        done: &report.done,
    };
    let pass = Pass { work, journal };
    match record {
        Some(record) if arguments.finish => pass.finish(record, report.moving),
        record => {
            if !arguments.force {
                refuse_after_the_switch(&surveys, record.as_ref(), report.moving)?;
            }
            unfinished
                .iter()
                .try_for_each(|record| refuse_to_undo_writes(&pool, &surveys, record))?;
            // That journal describes a pool which this pass is about to change.
            way_back.iter().try_for_each(Journal::clear)?;
            pass.copy(record.filter(|record| record.stage != Stage::Finished))
        }
    }
}

fn summarise(pool: &Pool, surveys: &[Survey], report: &mut Report) {
    for (node, survey) in surveys.iter().enumerate() {
        report.listed += survey.listed;
        report.left_alone += survey.left_alone;
        report.leftovers += survey.misplaced - survey.arrived;
        report.already_on_new += survey.arrived;
        for (&to, &(items, bytes)) in &survey.moving {
            report.moving += items;
            report.transfers.push(Transfer {
                from: pool.name(node),
                to: pool.name(to),
                items,
                bytes,
            });
        }
    }
}

struct Pass<'a> {
    work: Work<'a>,
    journal: Journal,
}

impl Pass<'_> {
    fn on_each_ledger(
        &self,
        task: &'static str,
        step: impl Fn(&mut Mover, &mut Ledger, &Survey) -> Result<(), Failure> + Sync,
    ) -> Result<(), Failures> {
        progress::now(task);
        self.work.pool.on_each(self.work.surveys.iter(), |node, survey| {
            let mut ledger = self.journal.ledger(&self.work.pool.name(node))?;
            step(&mut Mover::new(&self.work, node), &mut ledger, survey)
        })?;
        Ok(())
    }

    fn settle(&self) -> Result<(), Failures> {
        self.on_each_ledger("comparing", |mover, ledger, survey| {
            mover.settle(ledger)?;
            survey.movers.iter().try_for_each(|movers| ledger.adopt(movers))
        })
    }

    fn mark(&self, stage: Stage) -> Result<Vec<Mark>, Failures> {
        let Work { pool, surveys, nodes, .. } = &self.work;
        let marks = pool.on_each(repeat(()), |node, ()| {
            let (mut connection, survey) = (pool.connect(node)?, &surveys[node]);
            let stats = connection.stats()?;
            if !stats.is_same_process(&survey.stats) {
                return Err(connection.fault("restarted during the pass; run it again"));
            }
            Ok(Mark { stats, highest_cas: survey.highest_cas.max(nodes[node].highest_cas.get()) })
        })?;
        self.on_each_ledger("saving the journal", |_, ledger, _| ledger.sync())?;
        self.journal.save(&Record::new(stage, pool, &marks))?;
        Ok(marks)
    }

    fn copy(&self, record: Option<Record>) -> Result<(), Failures> {
        let Work { pool, surveys, nodes, done, .. } = &self.work;
        if record.is_none() || nodes.iter().any(|node| node.mark.is_none()) {
            self.journal.clear()?;
            self.on_each_ledger("deleting leftovers", |mover, _, survey| {
                survey.arrivals.iter().try_for_each(|arrivals| mover.delete_leftovers(arrivals))
            })?;
        }
        self.mark(Stage::Copying)?;
        self.settle()?;
        self.on_each_ledger("copying", |mover, ledger, _| mover.copy_the_rest(ledger))?;
        if pool.scope.anywhere {
            self.on_each_ledger("dropping duplicates", |mover, ledger, _| {
                mover.drop_contested(ledger)
            })?;
        }
        let marks = self.mark(Stage::Copied)?;
        let evictions =
            |node: usize| marks[node].stats.evictions.saturating_sub(surveys[node].stats.evictions);
        let is_full = |node: &usize| evictions(*node) > 0 && nodes[*node].highest_cas.get() > 0;
        if done.in_doubt.get() > 0 || (0..nodes.len()).any(|node| is_full(&node)) {
            self.on_each_ledger("verifying", |mover, ledger, _| mover.verify(ledger))?;
        }

        let mut failures = self.complaints();
        for node in (0..nodes.len()).filter(is_full) {
            let (name, lost) = (pool.name(node), nodes[node].evicted.get());
            if lost > 0 {
                failures.push(Failure::Input(format!("{name} is full: it has evicted {lost} of the copies already. The originals are untouched.")));
            } else {
                warn(format_args!(
                    "{name} is full: it evicted {} during the pass, but none of the copies",
                    items(evictions(node))
                ));
            }
        }
        let by_clients = done.written_on_new.get() + done.written_on_both.get();
        if by_clients > 0 {
            failures.push(Failure::Input(format!("clients have written {} by the new ring; they were left as they are. If the clients have switched, run --finish.", items(by_clients))));
        }
        verdict(failures)
    }

    fn finish(&self, mut record: Record, moving: u64) -> Result<(), Failures> {
        match (record.stage, moving) {
            (Stage::Finished, 0) => {
                warn("this change has been finished already");
                return Ok(());
            }
            (Stage::Finished, _) => {
                return stop(format!(
                    "since this change was finished, {} went to an old server: some client still uses the old ring",
                    items(moving)
                ));
            }
            _ => (record.stage, record.scope) = (Stage::Finishing, self.work.pool.scope.clone()),
        }
        self.journal.save(&record)?;
        self.settle()?;
        self.on_each_ledger("copying", |mover, ledger, _| mover.carry_the_rest(ledger))?;
        if self.work.nodes.iter().all(|node| node.refused.get() == 0) {
            self.on_each_ledger("deleting the old copies", |mover, ledger, _| {
                mover.retire(ledger)
            })?;
        }
        if self
            .work
            .nodes
            .iter()
            .all(|node| node.refused.get() + node.written_while_finishing.get() == 0)
        {
            record.stage = Stage::Finished;
            self.journal.save(&record)?;
            self.journal.remove_ledgers()?;
        }
        verdict(self.complaints())
    }

    fn complaints(&self) -> Vec<Failure> {
        let mut complaints = Vec::new();
        for (place, (node, survey)) in self.work.nodes.iter().zip(self.work.surveys).enumerate() {
            let mut complain = |count: u64, text: &str| {
                let text = format!(
                    "{} {}",
                    self.work.pool.name(place),
                    text.replacen('#', &items(count), 1)
                );
                complaints.extend((count > 0).then_some(Failure::Input(text)));
            };
            let reason = node.refusal.get().map_or("", String::as_str);
            complain(
                node.refused.get(),
                &format!(
                    "refused #: \"{reason}\". It is full (-m, -M), or takes only smaller items (-I). The originals are untouched."
                ),
            );
            complain(
                survey.unreachable,
                "has # that warm cannot move or delete: a key of over 186 bytes with a blank, a line end or a NUL can be named only in the binary protocol",
            );
            complain(
                node.written_while_finishing.get(),
                "had # written to it meanwhile, so some client still uses the old ring. Switch that client, and run --finish again.",
            );
        }
        complaints
    }
}

fn verdict(failures: Vec<Failure>) -> Result<(), Failures> {
    if failures.is_empty() { Ok(()) } else { Err(Failures(failures)) }
}
