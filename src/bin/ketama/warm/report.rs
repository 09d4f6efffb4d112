//! What a run did: the fields of `--json`.

use serde::Serialize;

use super::pool::Pool;
use super::rule::{Action, NEW, Verdict, Why};
use super::survey::Surveys;
use crate::io::output::counted;

pub fn items(count: u64) -> String {
    counted(count as usize, "item")
}

#[derive(Serialize)]
pub struct Transfer {
    pub from: String,
    pub to: String,
    pub items: u64,
    pub bytes: u64,
}

/// What a server is expected to evict to make room for its copies.
#[derive(Serialize)]
pub struct Eviction {
    pub server: String,
    pub items: u64,
    pub held: u64,
}

#[derive(Default, Serialize)]
pub struct Done {
    pub copied: u64,
    pub copied_back: u64,
    pub already_current: u64,
    pub leftovers_deleted: u64,
    pub deletes_carried: u64,
    pub written_on_new: u64,
    pub written_on_both: u64,
    pub missing_on_new: u64,
    pub in_doubt: u64,
    pub old_copies_deleted: u64,
    /// Part of `missing_on_new`.
    #[serde(skip)]
    deleted_on_new: u64,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub old_fingerprint: String,
    pub new_fingerprint: String,
    pub journal: Option<String>,
    pub listed: u64,
    pub left_alone: u64,
    pub leftovers: u64,
    pub already_on_new: u64,
    pub moving: u64,
    pub transfers: Vec<Transfer>,
    pub client_copies: usize,
    pub evictions: Vec<Eviction>,
    pub copies_evicted: u64,
    pub old_ring_clients: Vec<String>,
    #[serde(flatten)]
    pub done: Done,
    /// The two files place every key alike.
    #[serde(skip)]
    pub is_idle: bool,
    pub errors: Vec<String>,
}

impl Done {
    pub fn count(&mut self, verdict: &Verdict) {
        self.deleted_on_new += u64::from(verdict.why == Why::DeletedOnNew);
        *match (verdict.why, verdict.action) {
            (Why::Gone, _) => return,
            (Why::Alike, _) => &mut self.already_current,
            (Why::Leftover, _) => &mut self.leftovers_deleted,
            (Why::Carried, Action::Copy(NEW)) => &mut self.copied,
            (Why::Carried, Action::Copy(_)) => &mut self.copied_back,
            (Why::Carried, _) => &mut self.deletes_carried,
            (Why::WrittenOnNew, _) => &mut self.written_on_new,
            (Why::WrittenOnBoth, _) => &mut self.written_on_both,
            (Why::DeletedOnNew | Why::MissingOnNew, _) => &mut self.missing_on_new,
            (Why::InDoubt, _) => &mut self.in_doubt,
        } += 1;
    }

    pub fn add(&mut self, more: Self) {
        self.copied += more.copied;
        self.copied_back += more.copied_back;
        self.already_current += more.already_current;
        self.leftovers_deleted += more.leftovers_deleted;
        self.deletes_carried += more.deletes_carried;
        self.written_on_new += more.written_on_new;
        self.written_on_both += more.written_on_both;
        self.missing_on_new += more.missing_on_new;
        self.in_doubt += more.in_doubt;
    }

    /// The keys that a client is known to have written or deleted by the new ring.
    pub fn changed_on_new(&self) -> u64 {
        self.written_on_new + self.written_on_both + self.deleted_on_new
    }
}

impl Report {
    pub fn summarise(&mut self, pool: &Pool, surveys: &Surveys) {
        let total = |count: fn(&super::survey::Survey) -> u64| {
            surveys.iter().map(|(_, survey)| count(survey)).sum()
        };
        self.listed = total(|survey| survey.listed);
        self.left_alone = total(|survey| survey.left_alone);
        self.leftovers = total(|survey| survey.strays);
        self.already_on_new = total(|survey| survey.arrived);
        self.moving = total(|survey| survey.moving);
        self.client_copies = 1 + pool.scope.replicas;
        self.transfers.clear();
        for (from, survey) in surveys {
            self.transfers.extend(survey.leaving.iter().map(|(&to, sizes)| Transfer {
                from: pool.name(*from).into(),
                to: pool.name(to).into(),
                items: sizes.values().sum::<i64>() as u64,
                bytes: sizes.iter().map(|(&size, &count)| u64::from(size) * count as u64).sum(),
            }));
        }
    }
}
