//! One run's hold on a change: its journal, its marker on the servers, and the steps that the first
//! pass, following and the finish share.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use ketama::{Ring, ServerFile};

use super::agreements::{Agreements, Id};
use super::dead::{Returns, refuse_the_living};
use super::evidence::Witness;
use super::guards::{self, stop};
use super::journal::{Journal, Record, Stage, unfinished_prefix};
use super::marker::{self, Marker, RUN, Sighting};
use super::pace::Pace;
use super::pool::{Node, Pool, Scope, names_of_down, now};
use super::report::{Report, items};
use super::rule::{Agreement, NEW, OLD, RENUMBERED, SIDES, Side, State};
use super::servers::Servers;
use super::settle::{Settler, Task};
use super::survey::{Sighted, Surveys, survey};
use crate::args::Warm;
use crate::io::output::{Failure, printable, warn};
use crate::io::progress;

pub struct Change<'a> {
    pub arguments: &'a Warm,
    pub old_file: &'a ServerFile,
    pub report: &'a mut Report,
    pub settler: Settler,
    pub pace: Pace,
    /// `None` in a dry run of the first pass.
    pub journal: Option<Journal>,
    /// What the journal said at the start, unless the pool has moved on since.
    pub record: Option<Record>,
    /// What the pool said at the start, under each ring's name.
    pub sightings: [Vec<Sighting>; 2],
    pub returns: Returns,
    marker: Option<Marker>,
}

fn remember(scope: &mut Scope, earlier: &Scope) {
    scope.leave.retain(|prefix| !earlier.leave.contains(prefix));
    scope.leave.extend_from_slice(&earlier.leave);
    scope.down.retain(|name| !earlier.down.contains(name));
    scope.down.extend_from_slice(&earlier.down);
    scope.anywhere |= earlier.anywhere;
    scope.replicas = earlier.replicas;
}

/// `--force` gives up a journal only where that is of no use, so that a command which had the option
/// can be run again, or with `--finish`, as any other can.
fn outlasting_force(journal: &Journal, arguments: &Warm) -> Option<Record> {
    let record = journal.record().ok()??;
    let is_of_use = match record.stage {
        Stage::Clearing | Stage::Finished => false,
        Stage::Copying | Stage::Overtaken | Stage::Copied => arguments.finish,
        // To take back a --down is to start afresh.
        Stage::Following if arguments.down.is_empty() && !record.scope.down.is_empty() => {
            arguments.finish
        }
        Stage::Following | Stage::Finishing => arguments.finish || arguments.follow,
    };
    (is_of_use && Agreements::read(&journal.agreements(), |_| None, false).is_ok())
        .then_some(record)
}

impl<'a> Change<'a> {
    pub fn open(
        arguments: &'a Warm,
        old_file: &'a ServerFile,
        rings: [&Ring; 2],
        report: &'a mut Report,
    ) -> Result<Self, Failure> {
        let mut scope = Scope {
            key_prefix: arguments.prefix.bytes().to_vec(),
            leave: arguments.leave.iter().map(|prefix| prefix.as_bytes().to_vec()).collect(),
            anywhere: arguments.anywhere,
            down: names_of_down(rings, &arguments.down)?,
            replicas: 0,
        };
        if arguments.finish && arguments.prefix.key_prefix.is_none() {
            let remembered = unfinished_prefix(rings);
            // With --force, the journal may be the very thing that is wrong.
            scope.key_prefix =
                if arguments.force { remembered.unwrap_or(None) } else { remembered? }
                    .unwrap_or_default();
        }
        let (mut journal, mut record) = (None, None);
        if arguments.finish || !arguments.dry_run {
            let opened = journal.insert(Journal::open(rings, &scope.key_prefix)?);
            report.journal = Some(opened.directory.display().to_string());
            record = if arguments.force {
                outlasting_force(opened, arguments)
            } else {
                opened.record()?
            };
        }
        if let Some(record) =
            record.as_ref().filter(|record| arguments.finish || record.stage != Stage::Finished)
        {
            remember(&mut scope, &record.scope);
        }
        report.is_idle = report.old_fingerprint == report.new_fingerprint && !scope.anywhere;
        let pool = Pool::new(rings, scope, Duration::from_secs(arguments.timeout))?;
        refuse_the_living(&pool, journal.as_ref().zip(record.as_ref()), arguments.finish)?;
        let mut servers = Servers::connect(&pool)?;
        guards::warn_of_freezing(&pool, &servers);
        let sightings = marker::read(&pool, &mut servers);
        servers.check()?;
        let mut settler = Settler::new(Arc::new(pool), servers);
        settler.is_dry = arguments.dry_run;
        let pace = Pace::new(arguments.rate);
        let mut change = Self {
            arguments,
            old_file,
            report,
            settler,
            pace,
            journal,
            record: None,
            sightings,
            returns: Returns::new(),
            marker: None,
        };
        change.record = record.filter(|record| change.is_current(record));
        change.returns.extend(change.record.iter().flat_map(|record| record.returns.clone()));
        // A change with --anywhere that was begun on another host is no idle one.
        let is_anywhere =
            change.markers().any(|marker| marker.scope.anywhere && marker.stage != Stage::Finished);
        change.report.is_idle &= !(is_anywhere && arguments.finish);
        Ok(change)
    }

    pub fn pool(&self) -> Arc<Pool> {
        self.settler.pool.clone()
    }

    pub fn change_scope(&mut self, change: impl FnOnce(&mut Scope)) -> Result<(), Failure> {
        self.settler.pool = Arc::new(self.settler.pool.with_scope(change)?);
        Ok(())
    }

    /// Goes on with the options of a change whose journal is elsewhere.
    pub fn take_scope_of(&mut self, marker: &Marker) -> Result<(), Failure> {
        self.change_scope(|scope| remember(scope, &marker.scope))
    }

    /// The newest marker under this ring's name.
    pub fn marker_at(&self, side: Side) -> Option<&Marker> {
        self.sightings[side].first().map(|(.., marker)| marker)
    }

    pub fn markers(&self) -> impl Iterator<Item = &Marker> {
        SIDES.into_iter().filter_map(|side| self.marker_at(side))
    }

    /// Whether nobody has begun another change since. Release 2.2.0 left no marker and no id.
    pub fn is_current(&self, record: &Record) -> bool {
        self.markers().all(|marker| match &record.id {
            Some(id) => marker.id == *id || record.replaces.contains(&marker.id),
            None => u64::from(marker.began) < record.time,
        })
    }

    /// Takes up the servers' counters where `record` left them, and reads them again.
    pub fn resume(
        &mut self,
        record: Option<&Record>,
        agreements: Agreements,
    ) -> Result<(), Failure> {
        let pool = self.pool();
        self.settler.agreements = agreements;
        let cut_off_pass = record.filter(|record| record.stage == Stage::Copying);
        for node in pool.live_nodes() {
            let mark = record.and_then(|record| record.marks.get(pool.name(node)));
            // Unlike a first pass, a repeated one carries deletes.
            let may_have_deleted = cut_off_pass.is_some_and(|record| record.is_repeated);
            self.settler.servers.witnesses[node as usize] =
                Witness::resumed(mark, may_have_deleted);
            self.poll(node)?;
        }
        let agreements = &mut self.settler.agreements;
        for id in agreements.ids() {
            let (key, link) = (agreements.key(id), *agreements.link(id));
            let [is_old_down, is_new_down] = link.nodes.map(|node| pool.is_down[node as usize]);
            let is_copy_sure = is_old_down
                && link.agreement.state == State::Agreed
                && record.is_some_and(|record| record.has_all_of(pool.name(link.nodes[OLD])));
            if pool.hashed(key).is_none() || is_new_down || is_copy_sure {
                agreements.record(id, Agreement::default());
            } else if is_old_down {
                // The original may have changed before its server died.
                let held = [Default::default(), link.agreement.held[NEW]];
                let state = if let State::Writing(..) = link.agreement.state {
                    State::Dropping
                } else {
                    State::Doubtful
                };
                agreements.record(id, Agreement { held, state, ..link.agreement });
            }
        }
        agreements.forget_the_empty()?;
        if cut_off_pass.is_some() {
            self.recall_early_copies();
        }
        self.settler.servers.check()
    }

    /// Reads a server's counters.
    pub fn poll(&mut self, node: Node) -> Result<(), Failure> {
        let has_restarted = self.settler.servers.poll(node);
        self.after_reading(node, has_restarted)
    }

    /// A server that has restarted counts its CAS values afresh.
    pub fn after_reading(&mut self, node: Node, has_restarted: bool) -> Result<(), Failure> {
        if has_restarted {
            let agreements = &mut self.settler.agreements;
            for id in agreements.ids() {
                let link = *agreements.link(id);
                if let Some(side) = SIDES
                    .into_iter()
                    .find(|&side| link.nodes[side] == node && link.agreement.holds(side))
                {
                    let mut agreement = link.agreement;
                    agreement.held[side].cas = RENUMBERED;
                    agreements.record(id, agreement);
                }
            }
        }
        self.settler.agreements.flush()
    }

    pub fn poll_all(&mut self) -> Result<(), Failure> {
        self.pool().live_nodes().try_for_each(|node| self.poll(node))
    }

    /// Makes the change ours, on the servers and in the journal, before anything else is written.
    pub fn claim(&mut self, stage: Stage) -> Result<(), Failure> {
        let pool = self.pool();
        guards::refuse_aliases(&pool, &mut self.settler.servers)?;
        let id = self
            .record
            .as_ref()
            .and_then(|record| record.id.clone())
            .unwrap_or_else(|| RUN.clone());
        let earlier: Vec<Marker> = self.markers().cloned().collect();
        let mut marker = Marker::new(&pool, &id, &earlier.iter().collect::<Vec<_>>());
        let replaces: Vec<String> = earlier.iter().map(|marker| marker.id.clone()).collect();
        // The journal comes first, so that a kill leaves no marker without one.
        let mut record = self.record_of(&id, stage);
        record.replaces.clone_from(&replaces);
        if let Some(journal) = &self.journal {
            if self.record.is_none() {
                journal.clear()?;
            }
            self.settler.agreements.rewrite(&journal.agreements(), &pool.names)?;
            journal.save(&record)?;
        }
        marker.stage = if stage == Stage::Copied { Stage::Copying } else { stage };
        if let Err(refusal) = marker.place(&pool, &mut self.settler.servers, &replaces) {
            self.journal.iter().try_for_each(Journal::clear)?;
            return Err(refusal);
        }
        for given_up in earlier.iter().filter(|earlier| earlier.stage != Stage::Finished) {
            given_up.remove(&pool, &mut self.settler.servers);
        }
        self.marker = Some(marker);
        self.save(stage)?;
        self.settler.servers.check()
    }

    fn record_of(&self, id: &str, stage: Stage) -> Record {
        let Settler { pool, servers, swept, listed, .. } = &self.settler;
        let mark = |node| (pool.name(node).into(), servers.witness(node).mark(*swept.min(listed)));
        let marks = pool.live_nodes().map(mark).collect();
        let mut record = Record::new(id, stage, pool.scope.clone(), now().into(), marks);
        record.is_repeated = self.record.as_ref().is_some_and(Record::allows_a_switch);
        record.returns.clone_from(&self.returns);
        record
    }

    /// Saves the stage and the servers' counters in the journal.
    pub fn save(&mut self, stage: Stage) -> Result<(), Failure> {
        self.poll_all()?;
        let (Some(journal), Some(marker)) = (&self.journal, &self.marker) else { return Ok(()) };
        self.settler.agreements.sync()?;
        journal.save(&self.record_of(&marker.id, stage))
    }

    /// Tells the pool of the stage. It fails if someone has taken the change over.
    pub fn announce(&mut self, stage: Stage) -> Result<(), Failure> {
        let Some(marker) = &mut self.marker else { return Ok(()) };
        marker.stage = stage;
        marker.place(&self.settler.pool, &mut self.settler.servers, &[])
    }

    pub fn enter(&mut self, stage: Stage) -> Result<(), Failure> {
        self.announce(stage)?;
        self.save(stage)?;
        self.settler.servers.check()
    }

    /// Lists the servers, and shows `visit` each item of a moved key.
    pub fn list(
        &mut self,
        mut visit: impl FnMut(&mut Agreements, &[u8], &Sighted) -> Result<(), Failure>,
    ) -> Result<Surveys, Failure> {
        progress::now("listing");
        let (pool, (sender, chunks)) = (self.pool(), channel());
        let surveys = std::thread::scope(|scope| {
            let listing =
                std::thread::Builder::new().spawn_scoped(scope, move || survey(&pool, &sender));
            let listing = listing
                .map_err(|error| Failure::Input(format!("cannot start a thread: {error}")))?;
            for chunk in chunks {
                chunk
                    .items()
                    .try_for_each(|(key, item)| visit(&mut self.settler.agreements, key, item))?;
            }
            listing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        self.report.summarise(&self.settler.pool, &surveys);
        Ok(surveys)
    }

    /// Settles all of `tasks`, and shows each batch to `then`.
    pub fn settle_each(
        &mut self,
        work: &'static str,
        mut tasks: impl Iterator<Item = Task>,
        mut then: impl FnMut(&mut Settler, &[Task]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        progress::now(work);
        loop {
            let mut batch = self.settler.next_batch(&mut tasks, self.pace.batch());
            if batch.is_empty() {
                return Ok(());
            }
            self.pace.admit(batch.len())?;
            self.settler.settle(&mut batch)?;
            self.settler.servers.check()?;
            if batch.iter().any(|task| task.outcome.is_none()) {
                return stop("a key is being written on both of its servers without a pause, so clients are using both rings. Use --follow".into());
            }
            then(&mut self.settler, &batch)?;
        }
    }

    pub fn settle_all(
        &mut self,
        work: &'static str,
        ids: impl IntoIterator<Item = Id>,
    ) -> Result<(), Failure> {
        self.settle_each(work, ids.into_iter().map(Task::new), |_, _| Ok(()))
    }

    /// Adds what has been settled to the report.
    pub fn count_work(&mut self) {
        self.report.done.add(std::mem::take(&mut self.settler.done));
    }

    /// The items that could not be moved, and why.
    pub fn complaints(&mut self, surveys: &Surveys) -> Vec<Failure> {
        let pool = self.pool();
        let refusals = std::mem::take(&mut self.settler.refusals).into_iter().map(|(node, (count, reason))| {
            format!(
                "{} refused {}: \"{reason}\". It is full (-m, -M), or takes only smaller items (-I)",
                printable(pool.name(node)),
                items(count)
            )
        });
        let unreachable = surveys.iter().filter(|(_, survey)| survey.unreachable > 0).map(|(node, survey)| {
            format!(
                "{} has {} that warm cannot move or delete: a key of over 186 bytes with a blank, a line end or a NUL can be named only in the binary protocol",
                printable(pool.name(*node)),
                items(survey.unreachable)
            )
        });
        let then = if self.arguments.finish {
            "They are misses now"
        } else {
            "The originals are untouched. Go on, and those items will be misses"
        };
        refusals.chain(unreachable).map(|text| Failure::Input(format!("{text}. {then}."))).collect()
    }

    pub fn warn_of_down(&self) {
        let pool = &self.settler.pool;
        for name in pool.scope.down.iter().filter(|name| pool.node_named(name).is_some()) {
            warn(format_args!(
                "{} was left out. If it comes back with its items, empty it",
                printable(name)
            ));
        }
    }
}

/// For a listing that only learns of keys.
pub fn adopt(agreements: &mut Agreements, key: &[u8], item: &Sighted) -> Result<Id, Failure> {
    let id = agreements.id_of(key, item.nodes)?;
    if item.side == OLD || agreements.link(id).size == 0 {
        agreements.set_size(id, item.size);
    }
    Ok(id)
}
