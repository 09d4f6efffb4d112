//! The journal's `state.json`, in all its formats.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::marker::Marker;
use crate::report::Stage;
use crate::wire::counters::Counters;

/// Formats 1 and 2 have the stage, the scope and the id where a marker has them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    #[serde(flatten)]
    pub marker: Marker,
    pub marks: BTreeMap<String, Mark>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Mark {
    pub stats: Counters,
    /// Format 2 names here what had happened and was not yet settled.
    #[serde(default, skip_serializing)]
    unsettled: serde_json::Value,
}

pub fn directory_name(name: &[u8]) -> String {
    format!("{:016x}", xxh3_64(name))
}

/// From a `state.json`: the key prefix of its change, and whether that is finished.
pub fn remembered_prefix(record: &[u8]) -> Option<(Vec<u8>, bool)> {
    let marker = serde_json::from_slice::<Record>(record).ok()?.marker;
    Some((marker.scope.key_prefix, marker.stage == Stage::Finished))
}

impl Mark {
    pub fn new(stats: Counters) -> Self {
        Self { stats, unsettled: serde_json::Value::Null }
    }

    /// The counters, if all that they had counted was settled.
    pub fn settled_counters(&self) -> Option<Counters> {
        let has = |name: &str| self.unsettled[name].to_string().contains("true");
        let has_lost_a_write = has("writes") && (has("evictions") || has("expiries"));
        (!has("deletes") && !has("restart") && !has_lost_a_write).then_some(self.stats)
    }
}
