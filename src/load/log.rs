//! A file's warnings as a few lines for a log, once in a process for each content.

use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crate::report::quote::escape_path;
use crate::ring::Ring;

const WARNINGS_SHOWN: usize = 5;
const CONTENTS_REMEMBERED: usize = 1024;

impl Ring {
    /// The first few [warnings](Self::warnings) and a count of the rest, as lines for a log that
    /// name the file. `None` if there are no warnings.
    pub fn warning_report(&self, path: &Path) -> Option<String> {
        let warnings = self.warnings();
        let shown = warnings.iter().take(WARNINGS_SHOWN);
        let mut lines: Vec<String> =
            shown.map(|warning| format!("ketama: {}", warning.in_file(path))).collect();
        if warnings.len() > WARNINGS_SHOWN {
            let (path, more) = (escape_path(path), warnings.len() - WARNINGS_SHOWN);
            lines.push(format!(
                "ketama: {path}: and {more} more warnings; `ketama check` lists them all"
            ));
        }
        (!lines.is_empty()).then(|| lines.join("\n"))
    }
}

/// The report, unless this content has had one before.
pub fn first_report(ring: &Ring, content_hash: u64, path: &Path) -> Option<String> {
    let is_news = !ring.warnings().is_empty() && is_first_sight(content_hash);
    is_news.then(|| ring.warning_report(path)).flatten()
}

/// Lock-free, so that a fork cannot strand it.
fn is_first_sight(content_hash: u64) -> bool {
    const VACANT: u64 = 0;
    static SEEN: [AtomicU64; CONTENTS_REMEMBERED] = [const { AtomicU64::new(VACANT) }; _];
    static OLDEST: AtomicUsize = AtomicUsize::new(0);

    let content_hash = content_hash.max(VACANT + 1);
    for slot in &SEEN {
        let held = match slot.load(Ordering::Relaxed) {
            VACANT => {
                slot.compare_exchange(VACANT, content_hash, Ordering::Relaxed, Ordering::Relaxed)
            }
            held => Err(held),
        };
        if held.is_ok() || held == Err(content_hash) {
            return held.is_ok();
        }
    }
    SEEN[OLDEST.fetch_add(1, Ordering::Relaxed) % SEEN.len()]
        .store(content_hash, Ordering::Relaxed);
    true
}
