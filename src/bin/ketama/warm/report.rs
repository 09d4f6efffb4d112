//! What a run did: the fields of `--json`.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

use crate::io::output::counted;

pub fn items(count: u64) -> String {
    counted(count as usize, "item")
}

/// A number that the threads add to.
#[derive(Default, Serialize)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, more: u64) {
        self.0.fetch_add(more, Ordering::Relaxed);
    }

    pub fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Serialize)]
pub struct Transfer {
    pub from: String,
    pub to: String,
    pub items: u64,
    pub bytes: u64,
}

#[derive(Default, Serialize)]
pub struct Done {
    pub copied: Count,
    pub already_current: Count,
    pub leftovers_deleted: Count,
    pub deletes_carried: Count,
    pub written_on_new: Count,
    pub written_on_both: Count,
    pub missing_on_new: Count,
    pub in_doubt: Count,
    pub old_copies_deleted: Count,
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
    #[serde(flatten)]
    pub done: Done,
    pub errors: Vec<String>,
}
