//! A server list to points, and a key to a position, as each client does it.

mod dalli;
mod haproxy;
mod label;
mod libketama;
mod libmemcached;
mod libmemcached_consistent;
mod nginx;
mod options;
mod rules;
mod spymemcached;
mod stable;
mod twemproxy;

pub(crate) use label::{same_endpoint, split_port};
pub(crate) use libketama::POINTS_PER_DIGEST;
pub(crate) use rules::{Direction, Member, Pool, Rules, Tie};

use crate::hash::md5::{self, Backend, Digests};
use crate::hash::{KeyHash, tagged_part};

/// Whose placement a ring follows.
///
/// It prints as, and parses from, the words of a server file's directive:
///
/// ```
/// use ketama::Dialect;
///
/// let dialect: Dialect = "twemproxy hash=md5 hash_tag={}".parse()?;
/// assert_eq!(dialect.name(), "twemproxy");
/// assert_eq!(format!("#ketama dialect={dialect}"), "#ketama dialect=twemproxy hash=md5 hash_tag={}");
/// assert_eq!("stable".parse::<Dialect>()?, Dialect::STABLE);
/// # Ok::<(), ketama::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Dialect {
    pub(crate) rules: &'static Rules,
    hash: KeyHash,
    tag: Option<[u8; 2]>,
}

impl Dialect {
    /// The original libketama; the default.
    pub const LIBKETAMA: Self = Self::of(&libketama::RULES);
    /// libketama's points, but a weight is a number of digests, so that a change to one server moves
    /// only that server's keys. 40 matches libketama's usual count.
    pub const STABLE: Self = Self::of(&stable::RULES);
    /// libmemcached, php-memcached and pylibmc, in their weighted ketama mode.
    pub const LIBMEMCACHED: Self = Self::of(&libmemcached::RULES);
    /// The same clients in their plain consistent mode.
    pub const LIBMEMCACHED_CONSISTENT: Self = Self::of(&libmemcached_consistent::RULES);
    /// twemproxy with its default hash and no hash tag.
    pub const TWEMPROXY: Self = Self::of(&twemproxy::RULES);
    /// Java's spymemcached.
    pub const SPYMEMCACHED: Self = Self::of(&spymemcached::RULES);
    /// Ruby's Dalli and memcache-client.
    pub const DALLI: Self = Self::of(&dalli::RULES);
    /// nginx's consistent upstream hash.
    pub const NGINX: Self = Self::of(&nginx::RULES);
    /// HAProxy's consistent hash.
    pub const HAPROXY: Self = Self::of(&haproxy::RULES);

    const ALL: [Self; 9] = [
        Self::LIBKETAMA,
        Self::STABLE,
        Self::LIBMEMCACHED,
        Self::LIBMEMCACHED_CONSISTENT,
        Self::TWEMPROXY,
        Self::SPYMEMCACHED,
        Self::DALLI,
        Self::NGINX,
        Self::HAPROXY,
    ];

    const fn of(rules: &'static Rules) -> Self {
        Self { rules, hash: rules.hashes[0], tag: None }
    }

    /// The name, without options.
    pub fn name(&self) -> &'static str {
        self.rules.name
    }

    pub(crate) fn hashes_keys_like(&self, other: &Self) -> bool {
        (self.hash, self.tag) == (other.hash, other.tag)
    }

    #[inline]
    fn hashed_part<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        self.tag.map_or(key, |tag| tagged_part(key, tag))
    }

    #[inline]
    pub(crate) fn position(&self, key: &[u8]) -> u32 {
        match (self.hash, self.tag) {
            (KeyHash::Md5, None) => md5::first_word(key),
            _ => self.position_otherwise(key),
        }
    }

    /// Kept apart, so that the libketama path stays short.
    #[inline(never)]
    fn position_otherwise(&self, key: &[u8]) -> u32 {
        self.hash.of(self.hashed_part(key))
    }

    /// The positions of one batch of keys, left in the first row of `digests`.
    pub(crate) fn positions<'d>(
        &self,
        keys: &mut [&[u8]],
        digests: &'d mut Digests,
    ) -> &'d mut [u32] {
        if self.tag.is_some() {
            keys.iter_mut().for_each(|key| *key = self.hashed_part(key));
        }
        if self.hash == KeyHash::Md5 {
            Backend::fastest().digest(keys, digests);
        } else {
            digests[0]
                .iter_mut()
                .zip(&*keys)
                .for_each(|(position, key)| *position = self.hash.of(key));
        }
        &mut digests[0][..keys.len()]
    }
}

impl Default for Dialect {
    fn default() -> Self {
        Self::LIBKETAMA
    }
}

impl PartialEq for Dialect {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name() && self.hashes_keys_like(other)
    }
}

impl Eq for Dialect {}
