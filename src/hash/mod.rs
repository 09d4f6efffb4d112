//! Bytes to numbers.

mod bytewise;
#[allow(unsafe_code)]
mod crc;
mod haproxy;
mod jump;
#[allow(unsafe_code)]
pub mod lanes;
pub mod md5;
pub mod rendezvous;
pub mod ringless;
#[cfg(test)]
#[allow(unsafe_code)]
mod tests;
mod wordwise;

pub use crc::{crc32, crc32_of_word_after};
pub use haproxy::avalanche;
pub use wordwise::xxh3;

use bytewise::{Bytewise, DJB2, FNV_32, FNV_64, SDBM};
use lanes::{Backend, longest_and_total};
use md5::Digests;
use rendezvous::Contenders;

/// A function from a key to a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyHash {
    Md5,
    Fnv1a64,
    Fnv1a32,
    Fnv1a15,
    Fnv164,
    Fnv132,
    OneAtATime,
    Crc32,
    Crc15,
    Crc16,
    RedisSlot,
    Murmur,
    Hsieh,
    Jenkins,
    Sdbm,
    Djb2,
    Wt6,
    Decimal,
    WordXor,
    Xxh3,
    Java,
    /// These three choose a bucket in a way of their own, and not as `hash % n`.
    JavaAbsolute,
    Jump,
    Rendezvous,
}

impl KeyHash {
    /// Those that a planned file can name. Rendezvous hashing depends on the servers, so it is not one.
    pub const ALL: &[Self] = {
        use KeyHash::*;
        &[
            Fnv1a64,
            Md5,
            Fnv1a32,
            OneAtATime,
            Crc32,
            Murmur,
            Crc15,
            Crc16,
            Fnv132,
            Fnv164,
            Hsieh,
            Jenkins,
            Fnv1a15,
            Sdbm,
            Djb2,
            Wt6,
            Decimal,
            WordXor,
            RedisSlot,
            Xxh3,
            Java,
            JavaAbsolute,
            Jump,
        ]
    };

    pub fn names(hashes: &[Self]) -> String {
        hashes.iter().map(|hash| hash.name()).collect::<Vec<_>>().join(", ")
    }

    /// As twemproxy or HAProxy spells it, where one has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Fnv1a32 => "fnv1a_32",
            Self::Fnv1a15 => "fnv1a_15",
            Self::Fnv164 => "fnv1_64",
            Self::Fnv132 => "fnv1_32",
            Self::OneAtATime => "one_at_a_time",
            Self::Crc32 => "crc32a",
            Self::Crc15 => "crc32",
            Self::Crc16 => "crc16",
            Self::RedisSlot => "redis_slot",
            Self::Murmur => "murmur",
            Self::Hsieh => "hsieh",
            Self::Jenkins => "jenkins",
            Self::Sdbm => "sdbm",
            Self::Djb2 => "djb2",
            Self::Wt6 => "wt6",
            Self::Decimal => "none",
            Self::WordXor => "source",
            Self::Xxh3 => "xxh3",
            Self::Java => "java",
            Self::JavaAbsolute => "java_abs",
            Self::Jump => "xxh64_jump",
            Self::Rendezvous => "rendezvous",
        }
    }

    /// How many bits its values have.
    pub fn bits(self) -> u32 {
        match self {
            Self::Crc15 | Self::Fnv1a15 => 15,
            Self::RedisSlot => 14,
            _ => 32,
        }
    }

    /// The hash of two parts as one; `None` but for the hashes that PECL memcache has.
    pub fn of_both(self, first: &[u8], second: &[u8]) -> Option<u32> {
        let whole = match self {
            Self::Crc32 | Self::Crc15 => crc::crc32_after(crc32(first), second),
            Self::Fnv1a32 | Self::Fnv1a15 => {
                Bytewise::Fnv1a((Self::Fnv1a32.of(first), FNV_32.1)).of(second)
            }
            _ => return None,
        };
        Some(if self.bits() == 15 { top_15(whole) } else { whole })
    }

    #[inline(never)]
    pub fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::Md5 => md5::first_word(key),
            Self::Fnv1a64 => Bytewise::Fnv1a(FNV_64).of(key),
            Self::Fnv1a32 => Bytewise::Fnv1a(FNV_32).of(key),
            Self::Fnv1a15 => top_15(Bytewise::Fnv1a(FNV_32).of(key)),
            Self::Fnv164 => Bytewise::Fnv1(FNV_64).of(key),
            Self::Fnv132 => Bytewise::Fnv1(FNV_32).of(key),
            Self::OneAtATime => Bytewise::OneAtATime.of(key),
            Self::Crc32 => crc32(key),
            Self::Crc15 => top_15(crc32(key)),
            Self::Crc16 => crc::unmasked_crc16(key),
            Self::RedisSlot => crc::slot(key).into(),
            Self::Murmur => wordwise::murmur(key),
            Self::Hsieh => wordwise::hsieh(key),
            Self::Jenkins => wordwise::jenkins(key),
            Self::Sdbm => SDBM.of(key),
            Self::Djb2 => DJB2.of(key),
            Self::Wt6 => haproxy::wt6(key),
            Self::Decimal => haproxy::decimal(key),
            Self::WordXor => haproxy::word_xor(key),
            Self::Xxh3 => xxh3(key),
            Self::Java => java(key),
            // They only spread a bucket's keys over its arc; see `bucket_of`.
            Self::JavaAbsolute => avalanche(java(key)),
            Self::Jump | Self::Rendezvous => xxh3(key),
        }
    }

    #[inline]
    pub fn chooses_bucket(self) -> bool {
        matches!(self, Self::JavaAbsolute | Self::Jump | Self::Rendezvous)
    }

    /// The key's bucket, for a hash that [chooses one](Self::chooses_bucket).
    pub fn bucket_of(self, key: &[u8], buckets: u32, contenders: &Contenders) -> u32 {
        match self {
            Self::JavaAbsolute => (java(key) as i32).unsigned_abs() % buckets,
            Self::Jump => jump::bucket(xxhash_rust::xxh64::xxh64(key, 0), buckets),
            _ => contenders.winner(key),
        }
    }

    /// Leaves the hashes of up to a batch of keys in the first row of `digests`.
    pub fn of_many(self, backend: Backend, keys: &[&[u8]], digests: &mut Digests) {
        let hashes = &mut digests[0];
        match (self, self.bytewise().map(|function| (function, longest_and_total(keys)))) {
            (Self::Md5, _) if md5::are_lanes_faster(backend, keys) => {
                md5::digest_many(backend, keys, digests)
            }
            (_, Some((function, sizes))) if function.are_lanes_faster(backend, sizes) => {
                function.of_many(backend, keys, sizes.0, hashes);
                if self == Self::Fnv1a15 {
                    *hashes = hashes.map(top_15);
                }
            }
            // So quick that choosing the function for each key would show.
            (Self::Crc32, _) => {
                hashes.iter_mut().zip(keys).for_each(|(hash, key)| *hash = crc32(key))
            }
            _ => hashes.iter_mut().zip(keys).for_each(|(hash, key)| *hash = self.of(key)),
        }
    }

    /// Fewer keys than this do not repay setting a batch up.
    pub fn least_batch(self) -> usize {
        match self {
            Self::Md5 => 5,
            _ if self.chooses_bucket() => usize::MAX,
            _ => 32,
        }
    }

    fn bytewise(self) -> Option<Bytewise> {
        Some(match self {
            Self::Fnv1a64 => Bytewise::Fnv1a(FNV_64),
            Self::Fnv1a32 | Self::Fnv1a15 => Bytewise::Fnv1a(FNV_32),
            Self::Fnv164 => Bytewise::Fnv1(FNV_64),
            Self::Fnv132 => Bytewise::Fnv1(FNV_32),
            Self::OneAtATime => Bytewise::OneAtATime,
            Self::Sdbm => SDBM,
            Self::Djb2 => DJB2,
            _ => return None,
        })
    }
}

/// `String.hashCode`, of a key in UTF-8.
fn java(key: &[u8]) -> u32 {
    let units = key.utf8_chunks().flat_map(|chunk| {
        let replacement = (!chunk.invalid().is_empty()).then_some(0xfffd);
        chunk.valid().encode_utf16().chain(replacement)
    });
    units.fold(0, |hash: u32, unit| hash.wrapping_mul(31).wrapping_add(unit.into()))
}

/// Bits 16 to 30, as the first Perl client took them.
fn top_15(hash: u32) -> u32 {
    hash >> 16 & 0x7fff
}

/// What lies between the first `open` and the next `close`, if anything does; else the whole key.
pub fn tagged_part(key: &[u8], [open, close]: [u8; 2]) -> &[u8] {
    let inside = || {
        let rest = &key[key.iter().position(|&byte| byte == open)? + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == close)?])
    };
    inside().filter(|tag| !tag.is_empty()).unwrap_or(key)
}
