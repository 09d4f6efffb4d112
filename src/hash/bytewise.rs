//! Hashes that take a byte at a time, in the exact form the other clients compute them.

/// The clients read keys through C's `char`, which is signed on x86-64.
fn sign_extended(key: &[u8]) -> impl Iterator<Item = u32> {
    key.iter().map(|&byte| byte as i8 as u32)
}

/// The basis and the prime. Of the 64-bit hashes, the clients keep the low half.
pub const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
pub const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

pub fn fnv1a(key: &[u8], (basis, prime): (u32, u32)) -> u32 {
    sign_extended(key).fold(basis, |hash, byte| (hash ^ byte).wrapping_mul(prime))
}

pub fn fnv1(key: &[u8], (basis, prime): (u32, u32)) -> u32 {
    sign_extended(key).fold(basis, |hash, byte| hash.wrapping_mul(prime) ^ byte)
}

pub fn one_at_a_time(key: &[u8]) -> u32 {
    let mut hash: u32 = 0;
    for byte in sign_extended(key) {
        hash = hash.wrapping_add(byte);
        hash = hash.wrapping_add(hash << 10);
        hash ^= hash >> 6;
    }
    hash = hash.wrapping_add(hash << 3);
    hash ^= hash >> 11;
    hash.wrapping_add(hash << 15)
}

pub fn sdbm(key: &[u8]) -> u32 {
    key.iter().fold(0, |hash: u32, &byte| hash.wrapping_mul(65599).wrapping_add(byte.into()))
}
