//! The finish: carry over what changed since the last pass, look at the clients, and delete the originals.

use super::agreements::{Agreements, Id};
use super::change::{Change, adopt};
use super::diagnosis;
use super::guards::{self, Footing, stop};
use super::journal::{Journal, Stage};
use super::listen::clients_of;
use super::rule::{ANY_CAS, Agreement, NEW, OLD, Phase, SIDES, State};
use super::settle::{Excused, Settler, Task};
use crate::io::output::{Failure, warn};
use crate::memcached::connection::Connection;
use crate::memcached::meta::Deleted;

/// An original changes under us only if a client writes it or the server moves it.
const MOST_TRIES: usize = 5;

pub fn still_on_the_old_ring(clients: &[String], what_then: &str) -> String {
    format!(
        "some client still uses the old ring: requests for moved keys come from {}. {what_then} Switch or stop that client, and run --finish again. If its keys are another ring's, give their prefix with --leave.",
        clients.join(", ")
    )
}

impl Change<'_> {
    pub fn finish(&mut self) -> Result<(), Failure> {
        if self.report.is_idle {
            return Ok(());
        }
        let footing = guards::may_finish(self)?;
        let stage = self.take_up_for_the_finish(&footing)?;
        (self.settler.phase, self.settler.has_followed) =
            (Phase::Finishing, stage == Stage::Following);
        if stage == Stage::Finishing {
            self.settler.excused = Excused::Both;
        }
        self.withdraw_doubted_copies();
        if !matches!(stage, Stage::Finishing | Stage::Finished) {
            self.delete_what_a_return_outdates()?;
        }
        if !self.arguments.dry_run {
            self.claim(stage)?;
        }
        // Stale values are served until this is done, so it comes before the listing.
        let known = self.settler.agreements.ids();
        self.settle_all("comparing", known.clone())?;
        self.count_work();
        // After following, the old ring may have deleted a key that only the new side ever held.
        let (pool, has_followed) = (self.pool(), self.settler.has_followed);
        let known_down = self.record.as_ref().map(|record| record.scope.down.clone());
        // A newly dead server's keys have been deleted just now, unless its ring was out of use.
        let has_newly_dead_owner = |key: &[u8]| {
            let owner = pool.hashed(key).map(|key| pool.copies(OLD, key, 1)[0]);
            owner.is_none_or(|owner| {
                let is_known = known_down.iter().flatten().any(|name| name == pool.name(owner));
                pool.is_down[owner as usize] && !is_known
            })
        };
        let surveys = self.list(|agreements, key, item| {
            if item.is_in_old_ring || (has_followed && !has_newly_dead_owner(key)) {
                adopt(agreements, key, item)?;
            }
            Ok(())
        })?;
        diagnosis::check_fit(&self.settler.pool, &surveys, self.old_file)?;
        let all = self.settler.agreements.ids();
        self.settle_all("copying", known.end..all.end)?;
        self.count_work();
        if stage == Stage::Finished && self.report.moving == 0 {
            warn("this change has been finished already");
        }

        let has_originals = self.report.moving > 0 || !known.is_empty();
        let clients = if has_originals { clients_of(OLD, &self.settler.pool)? } else { Vec::new() };
        if !clients.is_empty() {
            self.save(stage)?;
            let message = still_on_the_old_ring(&clients, "No original was deleted.");
            self.report.old_ring_clients = clients;
            return stop(message);
        }
        self.retire()?;
        // Nothing could put these right, so they are no reason to fail.
        self.complaints(&surveys).into_iter().for_each(warn);
        Ok(())
    }

    /// Returns the stage that the change is in.
    fn take_up_for_the_finish(&mut self, footing: &Footing) -> Result<Stage, Failure> {
        let record = self.record.clone();
        let marker = match (footing, record.as_ref().zip(self.journal.as_ref())) {
            (Footing::Marker(marker), _) => marker,
            (Footing::Journal, Some((record, journal))) => {
                let agreements = journal.read(record, &self.settler, OLD)?;
                self.delete_orphans(&record.scope.down, record.stage)?;
                self.resume(Some(record), agreements)?;
                return Ok(record.stage);
            }
            (Footing::Journal, None) => unreachable!("the guard has seen the journal's record"),
        };
        self.take_scope_of(marker)?;
        self.delete_orphans(&marker.scope.down, marker.stage)?;
        self.resume(None, Agreements::default())?;
        if matches!(marker.stage, Stage::Finishing | Stage::Finished) {
            return Ok(marker.stage);
        }
        // A first pass ends by writing the marker, so an item with a greater CAS value is a client's.
        let mut last_copies = vec![u64::MAX; self.settler.pool.names.len()];
        for (node, cas, marker) in &self.sightings[NEW] {
            if marker.stage == Stage::Copied
                && !self.settler.servers.witness(*node).stats.may_have_renumbered()
            {
                last_copies[*node as usize] = *cas;
            }
        }
        let mut doubt = Agreement { state: State::Doubtful, ..Agreement::default() };
        doubt.held[NEW].cas = ANY_CAS;
        self.list(|agreements, key, item| {
            if item.side == NEW && item.cas < last_copies[item.nodes[NEW] as usize] {
                let id = adopt(agreements, key, item)?;
                agreements.record(id, doubt);
            }
            Ok(())
        })?;
        Ok(Stage::Copying)
    }

    /// Deletes each item that the new ring does not keep where it is, just after settling it once more.
    pub fn retire(&mut self) -> Result<(), Failure> {
        (self.settler.phase, self.settler.excused) = (Phase::Finishing, Excused::Both);
        self.enter(Stage::Finishing)?;
        let (mut waiting, mut deleted): (Vec<Id>, _) = (self.settler.agreements.ids().collect(), 0);
        for _ in 0..MOST_TRIES {
            let tasks = std::mem::take(&mut waiting).into_iter().map(Task::new);
            self.settle_each("deleting the originals", tasks, |settler, batch| {
                deleted += delete_originals(settler, batch, &mut waiting);
                settler.servers.check()
            })?;
        }
        self.report.done.old_copies_deleted += deleted;
        if !waiting.is_empty() {
            return stop("some client still uses the old ring, and keeps writing to it. Switch it, and run --finish again.".into());
        }
        if !self.arguments.dry_run {
            let tick = self.settler.servers.tick;
            (self.settler.swept, self.settler.listed) = (tick, tick);
            if let Some(journal) = &self.journal {
                // They say that the originals are there, which only the present stage excuses.
                Agreements::default().rewrite(&journal.agreements(), &[])?;
            }
            self.enter(Stage::Finished)?;
            self.journal.iter().try_for_each(Journal::remove_all_but_the_record)?;
            self.warn_of_down();
        }
        Ok(())
    }
}

/// Returns how many were deleted. Those that changed meanwhile are added to `waiting`.
fn delete_originals(settler: &mut Settler, batch: &[Task], waiting: &mut Vec<Id>) -> u64 {
    let Settler { pool, agreements, servers, is_dry, .. } = settler;
    let mut doomed = Vec::new();
    for task in batch {
        let (key, nodes) = (agreements.key(task.id), agreements.link(task.id).nodes);
        let Some(hashed) = pool.hashed(key) else { continue };
        let kept_on = pool.homes(NEW, hashed);
        for side in SIDES.into_iter().filter(|&side| task.seen[side] != 0) {
            if !kept_on.contains(&nodes[side]) {
                doomed.push((task.id, nodes[side], task.seen[side]));
            }
        }
    }
    if *is_dry {
        return doomed.len() as u64;
    }
    for &(id, node, cas) in &doomed {
        servers.ask(node, |to| to.ask_to_delete(agreements.key(id), Some(cas)));
    }
    servers.send();
    let mut deleted = 0;
    for (id, node, _) in doomed {
        match servers.with(node, Connection::deleted) {
            Some(Deleted::Yes) => deleted += 1,
            Some(Deleted::HadChanged) => waiting.push(id),
            Some(Deleted::WasGone) | None => {}
        }
    }
    deleted
}
