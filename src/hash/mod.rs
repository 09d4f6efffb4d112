//! Bytes to numbers.

mod classic;
pub mod md5;
pub mod ringless;

pub use classic::{avalanche, one_at_a_time};

/// The CRC-32 of zlib.
pub static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

/// A function from a key to its position on the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyHash {
    Md5,
    Fnv1a64,
    Fnv1a32,
    OneAtATime,
    Crc32,
    Murmur,
    SdbmAvalanche,
}

impl KeyHash {
    /// As twemproxy spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Fnv1a32 => "fnv1a_32",
            Self::OneAtATime => "one_at_a_time",
            Self::Crc32 => "crc32a",
            Self::Murmur => "murmur",
            Self::SdbmAvalanche => "sdbm",
        }
    }

    pub fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::Md5 => md5::first_word(key),
            Self::Fnv1a64 => classic::fnv1a_64(key),
            Self::Fnv1a32 => classic::fnv1a_32(key),
            Self::OneAtATime => one_at_a_time(key),
            Self::Crc32 => CRC32.checksum(key),
            Self::Murmur => classic::murmur(key),
            Self::SdbmAvalanche => avalanche(classic::sdbm(key)),
        }
    }
}

/// What lies between the first `open` and the next `close`, if anything does; else the whole key.
pub fn tagged_part(key: &[u8], [open, close]: [u8; 2]) -> &[u8] {
    let inside = || {
        let rest = &key[key.iter().position(|&byte| byte == open)? + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == close)?])
    };
    inside().filter(|tag| !tag.is_empty()).unwrap_or(key)
}
