//! What `import`, `plan` and `pin` remember in a file.

#[derive(Clone, Debug, Default)]
pub struct State {
    /// `pin` is writing it. This alone is not read back.
    pub is_pinned: bool,
    /// `pin --balance` wrote it, so its weights are no longer target weights.
    pub is_balanced: bool,
    /// A change of pool has steps left, which must be told from shares that traffic made uneven.
    pub is_unfinished: bool,
    /// The shares are uneven on purpose, so that the requests are even.
    pub is_for_traffic: bool,
    /// How many replicas a plan evens out, if more than one.
    pub replicas: usize,
    /// Which part of a logged request a proxy hashes, as `import` found.
    pub log_key: Option<String>,
}
