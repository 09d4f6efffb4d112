//! Bytes to numbers.

mod bytewise;
mod crc;
pub mod md5;
pub mod ringless;
mod wordwise;

pub use crc::crc32;
pub use wordwise::avalanche;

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
    SdbmAvalanche,
}

impl KeyHash {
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
            SdbmAvalanche,
            RedisSlot,
        ]
    };

    pub fn names(hashes: &[Self]) -> String {
        hashes.iter().map(|hash| hash.name()).collect::<Vec<_>>().join(", ")
    }

    /// As twemproxy spells it, where it has it.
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
            Self::SdbmAvalanche => "sdbm",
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
                bytewise::fnv1a(second, (Self::Fnv1a32.of(first), bytewise::FNV_32.1))
            }
            _ => return None,
        };
        Some(if self.bits() == 15 { top_15(whole) } else { whole })
    }

    pub fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::Md5 => md5::first_word(key),
            Self::Fnv1a64 => bytewise::fnv1a(key, bytewise::FNV_64),
            Self::Fnv1a32 => bytewise::fnv1a(key, bytewise::FNV_32),
            Self::Fnv1a15 => top_15(bytewise::fnv1a(key, bytewise::FNV_32)),
            Self::Fnv164 => bytewise::fnv1(key, bytewise::FNV_64),
            Self::Fnv132 => bytewise::fnv1(key, bytewise::FNV_32),
            Self::OneAtATime => bytewise::one_at_a_time(key),
            Self::Crc32 => crc32(key),
            Self::Crc15 => top_15(crc32(key)),
            Self::Crc16 => crc::unmasked_crc16(key),
            Self::RedisSlot => crc::slot(key).into(),
            Self::Murmur => wordwise::murmur(key),
            Self::Hsieh => wordwise::hsieh(key),
            Self::Jenkins => wordwise::jenkins(key),
            Self::SdbmAvalanche => avalanche(bytewise::sdbm(key)),
        }
    }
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
