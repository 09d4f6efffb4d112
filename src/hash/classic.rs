//! Small hashes in the exact form the other clients compute them, which is not the textbook one.

/// The clients read keys through C's `char`, which is signed on x86-64.
fn sign_extended(key: &[u8]) -> impl Iterator<Item = u32> {
    key.iter().map(|&byte| byte as i8 as u32)
}

fn fnv1a(key: &[u8], basis: u32, prime: u32) -> u32 {
    sign_extended(key).fold(basis, |hash, byte| (hash ^ byte).wrapping_mul(prime))
}

/// The low half of the 64-bit hash.
pub fn fnv1a_64(key: &[u8]) -> u32 {
    fnv1a(key, 0x8422_2325, 0x1b3)
}

pub fn fnv1a_32(key: &[u8]) -> u32 {
    fnv1a(key, 0x811c_9dc5, 0x0100_0193)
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

/// HAProxy's one-to-one mixer: Jenkins' six-step integer hash, then a multiplication.
pub fn avalanche(mut a: u32) -> u32 {
    a = a.wrapping_mul(4097).wrapping_add(0x7ed5_5d16);
    a = a ^ (a >> 19) ^ 0xc761_c23c;
    a = a.wrapping_mul(33).wrapping_add(0x1656_67b1);
    a = a.wrapping_add(0xd3a2_646c) ^ (a << 9);
    a = a.wrapping_mul(9).wrapping_add(0xfd70_46c5);
    a = a ^ (a >> 16) ^ 0xb55a_4f09;
    a.wrapping_mul(0xc000_0001)
}

/// MurmurHash2, seeded from the length.
pub fn murmur(key: &[u8]) -> u32 {
    const M: u32 = 0x5bd1_e995;
    let length = key.len() as u32;
    let mut hash = 0xdead_beef_u32.wrapping_mul(length) ^ length;
    let (words, rest) = key.as_chunks::<4>();
    for word in words {
        let k = u32::from_le_bytes(*word).wrapping_mul(M);
        hash = hash.wrapping_mul(M) ^ (k ^ (k >> 24)).wrapping_mul(M);
    }
    if !rest.is_empty() {
        let tail = rest.iter().rfold(0, |tail, &byte| tail << 8 | u32::from(byte));
        hash = (hash ^ tail).wrapping_mul(M);
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(M);
    hash ^ (hash >> 15)
}
