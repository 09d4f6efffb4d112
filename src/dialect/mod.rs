//! A server list to points, and a key to a position, as each client does it.

mod clients;
mod count;
pub(crate) mod interleave;
mod key_rule;
mod keying;
pub(crate) mod label;
mod list;
mod options;
pub(crate) mod pasted;
mod points;
mod pool;
mod rules;

pub(crate) use count::POINTS_PER_DIGEST;
pub(crate) use keying::{Keying, Space};
pub(crate) use list::List;
pub(crate) use pool::Pool;
pub(crate) use rules::{Direction, Layout, Rules, Tie};

/// Whose placement a ring follows.
///
/// It prints as, and parses from, the words of a server file's directive, and those that have no
/// constant here are made so:
///
/// ```
/// use ketama::Dialect;
///
/// let dialect: Dialect = "twemproxy hash=md5 hash_tag={}".parse()?;
/// assert_eq!(dialect.name(), "twemproxy");
/// assert_eq!(format!("#ketama dialect={dialect}"), "#ketama dialect=twemproxy hash=md5 hash_tag={}");
/// assert_eq!("python-memcached".parse::<Dialect>()?.name(), "python-memcached");
/// assert_eq!("stable".parse::<Dialect>()?, Dialect::STABLE);
/// # Ok::<(), ketama::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Dialect {
    pub(crate) rules: &'static Rules,
    pub(crate) keying: Keying,
}

impl Dialect {
    /// The original libketama; the default.
    pub const LIBKETAMA: Self = Self::of(&clients::LIBKETAMA);
    /// libketama's points, but a weight is a number of digests, so that a change to one server moves
    /// only that server's keys. 40 matches libketama's usual count.
    pub const STABLE: Self = Self::of(&clients::STABLE);
    /// libmemcached, php-memcached and pylibmc, in their weighted ketama mode.
    pub const LIBMEMCACHED: Self = Self::of(&clients::LIBMEMCACHED);
    /// The same clients in their plain consistent mode.
    pub const LIBMEMCACHED_CONSISTENT: Self = Self::of(&clients::LIBMEMCACHED_CONSISTENT);
    /// twemproxy with its default hash and no hash tag.
    pub const TWEMPROXY: Self = Self::of(&clients::TWEMPROXY);
    /// Java's spymemcached.
    pub const SPYMEMCACHED: Self = Self::of(&clients::SPYMEMCACHED);
    /// Ruby's Dalli and memcache-client.
    pub const DALLI: Self = Self::of(&clients::DALLI);
    /// nginx's consistent upstream hash.
    pub const NGINX: Self = Self::of(&clients::NGINX);
    /// HAProxy's consistent hash.
    pub const HAPROXY: Self = Self::of(&clients::HAPROXY);

    const fn of(rules: &'static Rules) -> Self {
        Self { rules, keying: rules.keying }
    }

    /// The `planned` dialect for keys that are placed so.
    pub(crate) fn planned_like(keying: Keying) -> Self {
        let empty_is_zero = keying.empty_is_zero && keying.hash.of(b"") != 0;
        Self { rules: &clients::PLANNED, keying: Keying { empty_is_zero, ..keying } }
    }

    /// Whether the points are written in the file, as [`plan`](crate::ServerFile::plan) leaves them.
    pub fn is_planned(&self) -> bool {
        self.rules.layout == Layout::Written
    }

    /// Whether every server scores each key, as in pymemcache. No plan can keep such a pool's keys in place.
    pub fn is_rendezvous(&self) -> bool {
        self.rules.is_rendezvous()
    }

    /// The same dialect without its `key_suffix=`, if it has one. PECL memcache places a session's
    /// further copies by other suffixes.
    pub fn without_key_suffix(&self) -> Option<Self> {
        let keying = Keying { has_suffix: false, ..self.keying };
        self.keying.has_suffix.then_some(Self { keying, ..*self })
    }

    /// The weight of each server in a list that gives none.
    pub fn default_weight(&self) -> u64 {
        self.rules.default_weight
    }

    /// Whether the real client builds a new ring without a server that it has given up on, which may
    /// move other servers' keys. The others leave those where they are, as failover here does.
    pub fn rebuilds_on_failure(&self) -> bool {
        self.rules.rebuilds_on_failure
    }

    /// The name, without options.
    pub fn name(&self) -> &'static str {
        self.rules.name
    }
}

impl Default for Dialect {
    fn default() -> Self {
        Self::LIBKETAMA
    }
}

impl PartialEq for Dialect {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name() && self.keying == other.keying
    }
}

impl Eq for Dialect {}
