//! What a plan says of itself.

use crate::measure::{Copies, HotKey};
use crate::report::warning::Warning;

/// A server file in the `planned` dialect, and what going to it does. Amounts are fractions of all
/// keys.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The new file, with the comments and the order of the old.
    pub text: Vec<u8>,
    /// The keys that it places elsewhere.
    pub moved: f64,
    /// The fewest that must move, in this step and later ones, to give every server its share.
    pub least_possible: f64,
    /// The greatest ratio of a share to its fair one, before and after, both by the new weights.
    pub peak_to_fair: [f64; 2],
    /// How many more steps of the same size it takes; `None` if they would never get there.
    pub steps_left: Option<u64>,
    /// Whether that number is an estimate: with traffic, in a file at its limit of size, or with
    /// replicas under a tiny bound.
    pub is_estimate: bool,
    /// The addresses that had no weight, and now have one.
    pub added: Vec<String>,
    /// The addresses that had a weight, and now have none.
    pub removed: Vec<String>,
    /// The others that have another weight or zone.
    pub changed: Vec<String>,
    /// For a plan by traffic, where `least_possible` is what all its steps move.
    pub load: Option<LoadPlan>,
    /// What is doubtful in the target list.
    pub warnings: Vec<Warning>,
    /// For a plan that evens out replicas too.
    pub replicas: Option<ReplicaPlan>,
    /// Whether the old placement cannot be written as points, so that the new file hashes every key afresh.
    pub rehashes: bool,
    /// The key hash's name, if it puts keys such as `user:1` and `user:2` in clumps, so that exact
    /// shares of the hash space are not even shares of real keys. A plan by traffic cures that.
    pub uneven_hash: Option<&'static str>,
    /// Whether the file had no room for more points, so that more keys move than the least.
    pub is_crowded: bool,
    /// How many of the addresses that had weight are to have none, and of how many.
    pub dropped: [usize; 2],
}

/// What a plan does to the requests that it was made for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LoadPlan {
    /// The greatest ratio of a server's requests to its fair share of them, before and after.
    pub peak_to_fair: [f64; 2],
    /// The fraction of the requests that goes to another server.
    pub moved: f64,
    /// The one key that this step moves, if its requests alone are over the step's bound.
    pub moved_alone: Option<HotKey>,
    /// The keys that alone have more than any server's fair share.
    pub too_hot: Vec<HotKey>,
}

/// What a plan does for a store that keeps several copies of each key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ReplicaPlan {
    /// How many it keeps.
    pub count: usize,
    /// The greatest ratio of a server's copies to its fair share of them, before and after.
    pub peak_to_fair: [f64; 2],
    /// The copies that this step makes, and the fewest that all steps together must.
    pub copies: Copies,
    /// Whether this step passes `max_move`. The ring keeps a key's copies on different servers in
    /// different zones at every moment, so some changes of the pool cannot be made bit by bit.
    /// Only the copies can pass it, never the keys moved.
    pub exceeds_bound: bool,
    /// Whether this step or a later one passes it, and no earlier step has said so.
    pub needs_forcing: bool,
    /// At the first step, what all of them copy beyond one full plan, to keep to the bound; later, 0.
    pub extra_copies: f64,
    /// The same for the keys that change owner.
    pub extra_moved: f64,
    /// The zones whose servers must hold more than their weight asks, as each zone holds a key once
    /// before any does twice. The servers with no zone are the one with the empty name.
    pub short_zones: Vec<String>,
}
