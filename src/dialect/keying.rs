//! A key to its position.

use super::key_rule::{KeyRule, Scratch};
use crate::hash::lanes::Backend;
use crate::hash::md5::{self, Digests};
use crate::hash::rendezvous::Contenders;
use crate::hash::{KeyHash, avalanche, crc32, tagged_part, xxh3};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Keying {
    pub hash: KeyHash,
    /// Whether HAProxy's mixer follows the hash.
    pub is_mixed: bool,
    pub rule: Option<KeyRule>,
    pub tag: Option<[u8; 2]>,
    /// twemproxy does not hash an empty key.
    pub empty_is_zero: bool,
    /// PECL memcache hashes a session id with the number of its first copy after it.
    pub has_suffix: bool,
    pub buckets: Option<Buckets>,
}

pub const SUFFIX: &str = "-0";

/// `hash % count` as arcs: the hash's values are reordered so that each bucket's lie side by side.
/// No value is lost or doubled, so a share of the positions is still that share of the keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Buckets {
    pub count: u32,
    /// Each bucket has this many values, and the first `longer` have one more.
    length: u64,
    longer: u64,
}

impl Buckets {
    /// How many values the buckets before this one have.
    #[inline]
    fn start_of(self, bucket: u64) -> u64 {
        let bucket = bucket.min(self.count.into());
        bucket * self.length + bucket.min(self.longer)
    }
}

impl Keying {
    pub const fn new(hash: KeyHash) -> Self {
        Self {
            hash,
            is_mixed: false,
            rule: None,
            tag: None,
            empty_is_zero: false,
            has_suffix: false,
            buckets: None,
        }
    }

    /// `count` is at least 1.
    pub fn with_buckets(self, count: u32) -> Self {
        let values = self.space().values;
        let count = u64::from(count).min(values);
        let buckets =
            Buckets { count: count as u32, length: values / count, longer: values % count };
        Self { buckets: Some(buckets), ..self }
    }

    pub fn space(&self) -> Space {
        let bits = if self.is_mixed { 32 } else { self.hash.bits() };
        Space { values: 1 << bits, shift: if self.buckets.is_some() { 32 - bits } else { 0 } }
    }

    /// The place for a point that takes the buckets below `end`, which is at least 1.
    pub fn point_before_bucket(&self, end: u64) -> u32 {
        self.buckets.map_or(u32::MAX, |buckets| self.space().point_before(buckets.start_of(end)))
    }

    /// Whether keys that differ in a few characters, as numbered ones do, fall in clumps.
    pub fn clumps(&self) -> bool {
        use KeyHash::*;
        !self.is_mixed
            && matches!(
                self.hash,
                Fnv1a64
                    | Fnv164
                    | Fnv132
                    | Hsieh
                    | Crc16
                    | Sdbm
                    | Djb2
                    | Java
                    | Wt6
                    | Decimal
                    | WordXor
            )
    }

    /// Whether positions mean the same under both. The one empty key is no share of the keys.
    pub fn is_like(&self, other: &Self) -> bool {
        *self == Self { empty_is_zero: self.empty_is_zero, ..*other }
    }

    #[inline(always)]
    pub fn position(&self, key: &[u8], contenders: &Contenders) -> u32 {
        let is_plain = matches!(
            self,
            Self { is_mixed: false, rule: None, tag: None, has_suffix: false, buckets: None, .. }
        );
        match self.hash {
            _ if !is_plain || key.is_empty() => self.position_otherwise(key, contenders),
            KeyHash::Md5 => md5::first_word(key),
            KeyHash::Crc32 => crc32(key),
            KeyHash::Xxh3 => xxh3(key),
            other => other.of(key),
        }
    }

    /// Kept apart, so that the commonest paths and the quickest stay short.
    #[inline(never)]
    fn position_otherwise(&self, key: &[u8], contenders: &Contenders) -> u32 {
        let mut scratch = Scratch::default();
        let key = self.rule.map_or(key, |rule| rule.apply(key, &mut scratch));
        let key = self.tag.map_or(key, |tag| tagged_part(key, tag));
        if self.hash.chooses_bucket() {
            return self.position_in_chosen_bucket(key, contenders);
        }
        self.position_of_hash(self.hash_of(key), key)
    }

    #[cold]
    fn position_in_chosen_bucket(&self, key: &[u8], contenders: &Contenders) -> u32 {
        let spread = self.hash.of(key);
        let Some(buckets) = self.buckets else { return spread };
        let bucket = self.hash.bucket_of(key, buckets.count, contenders);
        let offset = (u64::from(spread) * buckets.length) >> 32;
        (buckets.start_of(bucket.into()) + offset) as u32
    }

    /// The part of a key that tells it from others, as text.
    pub fn significant_part<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        if let Some(KeyRule::Uri(cut)) = self.rule { cut.apply(key) } else { key }
    }

    #[inline]
    fn hash_of(&self, key: &[u8]) -> u32 {
        let suffixed = self.has_suffix.then(|| self.hash.of_both(key, SUFFIX.as_bytes())).flatten();
        suffixed.unwrap_or_else(|| self.hash.of(key))
    }

    #[inline]
    fn position_of_hash(&self, hash: u32, key: &[u8]) -> u32 {
        let hash = if self.empty_is_zero && key.is_empty() { 0 } else { hash };
        let hash = if self.is_mixed { avalanche(hash) } else { hash };
        let Some(buckets) = self.buckets else { return hash };
        let value = buckets.start_of((hash % buckets.count).into()) as u32 + hash / buckets.count;
        value << self.space().shift
    }

    /// Fewer keys than this are quicker one at a time.
    #[inline]
    pub fn least_batch(&self) -> usize {
        if self.has_suffix || self.rule.is_some() { usize::MAX } else { self.hash.least_batch() }
    }

    /// The positions of one batch of keys, left in the first row of `digests`. Only for at least
    /// [`Self::least_batch`] keys.
    pub fn positions<'d>(&self, keys: &mut [&[u8]], digests: &'d mut Digests) -> &'d mut [u32] {
        if let Some(tag) = self.tag {
            keys.iter_mut().for_each(|key| *key = tagged_part(key, tag));
        }
        self.hash.of_many(Backend::fastest(), keys, digests);
        let found = &mut digests[0][..keys.len()];
        if self.empty_is_zero || self.is_mixed || self.buckets.is_some() {
            found
                .iter_mut()
                .zip(&*keys)
                .for_each(|(hash, key)| *hash = self.position_of_hash(*hash, key));
        }
        found
    }
}

/// The positions that keys can have: all 2^32, unless the hash is narrow. Value number `v`, from
/// 0, lies at position `v << shift`.
#[derive(Clone, Copy)]
pub struct Space {
    pub values: u64,
    shift: u32,
}

impl Space {
    /// How many values lie below `position`, which may be 2^32.
    pub fn values_below(self, position: u64) -> u64 {
        ((position + (1 << self.shift) - 1) >> self.shift).min(self.values)
    }

    /// The place for a point that takes the values below `end`, which is at least 1.
    pub fn point_before(self, end: u64) -> u32 {
        ((end << self.shift) - 1) as u32
    }

    /// Whether there are positions between the values, where a point owns no key.
    pub fn has_gaps(self) -> bool {
        self.shift > 0
    }

    pub fn fills_the_circle(self) -> bool {
        self.values << self.shift == 1 << 32
    }

    /// The fraction of all keys that lie from `first` to `last`.
    pub fn fraction(self, first: u32, last: u32) -> f64 {
        self.values_in(first, last) as f64 / self.values as f64
    }

    pub fn values_in(self, first: u32, last: u32) -> u64 {
        self.values_below(u64::from(last) + 1) - self.values_below(first.into())
    }
}
