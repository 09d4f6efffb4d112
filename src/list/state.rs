//! What `import`, `plan` and `pin` remember in a file.

#[derive(Clone, Debug, Default)]
pub struct State {
    /// `pin` is writing it. This alone is not read back.
    pub is_pinned: bool,
    /// A change of pool has steps left, which must be told from shares that traffic made uneven.
    pub is_unfinished: bool,
    /// The shares are uneven on purpose, so that the requests are even.
    pub is_for_traffic: bool,
    /// How many replicas a plan evens out, if more than one.
    pub replicas: usize,
    pub client: Client,
}

/// What `import` has found out about the pool's clients. Every later file keeps it.
#[derive(Clone, Debug, Default)]
pub struct Client {
    /// Which part of a logged request a proxy hashes.
    pub log_key: Option<String>,
    /// How many copies of each item the clients keep.
    pub copies: Option<usize>,
    /// For PHP's sessions: what is stored before the id and not hashed, percent-encoded.
    pub key_prefix: Option<String>,
}
