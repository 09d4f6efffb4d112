//! Which keys a change is about, and how the clients keep them.

use serde::{Deserialize, Serialize};

/// php-memcached stores it before each session id, and does not hash it.
pub const SESSION_PREFIX: &str = "memc.sess.key.";

/// The markers hold it, and later runs of the change reuse it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Scope {
    pub key_prefix: Vec<u8>,
    pub leave: Vec<Vec<u8>>,
    pub down: Vec<String>,
    /// How many copies of each item the clients keep beside the owner's.
    pub replicas: usize,
    /// Without the operator's answer, an item that the old ring does not explain stops the run.
    pub unexplained: Option<Unexplained>,
}

/// What to do with the items that are not where the old ring puts them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Unexplained {
    /// They are leftovers. Those that the new ring would read are deleted.
    Delete,
    /// They are another application's.
    Leave,
}

impl Scope {
    pub fn merge(&mut self, earlier: &Self) {
        self.leave.extend_from_slice(&earlier.leave);
        self.leave.sort();
        self.leave.dedup();
        self.down.extend_from_slice(&earlier.down);
        self.down.sort();
        self.down.dedup();
        self.replicas = self.replicas.max(earlier.replicas);
        self.unexplained = self.unexplained.or(earlier.unexplained);
    }

    /// PHP's sessions have a ring of their own, so an application's change does not touch them.
    pub fn leave_sessions(&mut self) {
        if self.key_prefix.is_empty() && !self.leaves(SESSION_PREFIX.as_bytes()) {
            self.leave.push(SESSION_PREFIX.into());
        }
    }

    pub fn leaves(&self, key: &[u8]) -> bool {
        self.leave.iter().any(|prefix| key.starts_with(prefix))
    }

    /// Whether some key is in both scopes.
    pub fn overlaps(&self, other: &Self) -> bool {
        let mut prefixes = [&self.key_prefix, &other.key_prefix];
        prefixes.sort_by_key(|prefix| prefix.len());
        let [shorter, longer] = prefixes;
        longer.starts_with(shorter) && !self.leaves(longer) && !other.leaves(longer)
    }

    /// Whether keys in the scope may be another application's.
    pub fn is_shared(&self) -> bool {
        self.unexplained == Some(Unexplained::Leave)
    }

    /// Whether each key has just one server on each ring, which the ring alone decides.
    pub fn is_plain(&self) -> bool {
        self.down.is_empty() && self.replicas == 0
    }
}
