//! Hashes that take a word at a time, in the exact form the other clients compute them.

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
        hash = (hash ^ little_endian(rest)).wrapping_mul(M);
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(M);
    hash ^ (hash >> 15)
}

/// Of up to four bytes.
pub fn little_endian(bytes: &[u8]) -> u32 {
    bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte))
}

/// Paul Hsieh's SuperFastHash, started from 0 and not from the length.
#[inline(never)]
pub fn hsieh(key: &[u8]) -> u32 {
    let fold = |hash: u32, left: u32, extra: u32, right: u32| {
        let hash = hash ^ hash << left ^ extra;
        hash.wrapping_add(hash >> right)
    };
    let (words, rest) = key.as_chunks::<4>();
    let hash = words.iter().fold(0, |hash: u32, word| {
        fold(hash.wrapping_add(little_endian(&word[..2])), 16, little_endian(&word[2..]) << 11, 11)
    });
    let with_rest = hash.wrapping_add(little_endian(&rest[..rest.len().min(2)]));
    let hash = match *rest {
        [] => hash,
        [_] => fold(with_rest, 10, 0, 1),
        [_, _] => fold(with_rest, 11, 0, 17),
        [.., third] => fold(with_rest, 16, (third as i8 as u32) << 18, 11),
    };
    fold(fold(fold(hash, 3, 0, 5), 4, 0, 17), 25, 0, 6)
}

/// Bob Jenkins' lookup3 `hashlittle`, seeded with 13.
#[inline(never)]
pub fn jenkins(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32).wrapping_add(13); 3];
    let add = |state: &mut [u32; 3], block: &[u8]| {
        for (word, bytes) in state.iter_mut().zip(block.chunks(4)) {
            *word = word.wrapping_add(little_endian(bytes));
        }
    };
    // The last block is finished otherwise, even if it is whole.
    let Some(before_last) = key.len().checked_sub(1) else { return state[2] };
    let (blocks, _) = key[..before_last].as_chunks::<12>();
    for block in blocks {
        add(&mut state, block);
        for (step, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
            let [a, b, c] = [step % 3, (step + 1) % 3, (step + 2) % 3];
            state[a] = state[a].wrapping_sub(state[c]) ^ state[c].rotate_left(bits);
            state[c] = state[c].wrapping_add(state[b]);
        }
    }
    add(&mut state, &key[12 * blocks.len()..]);
    for (step, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let [from, to] = [(step + 1) % 3, (step + 2) % 3];
        state[to] = (state[to] ^ state[from]).wrapping_sub(state[from].rotate_left(bits));
    }
    state[2]
}

/// The low half of XXH3's 64 bits, with no seed.
pub fn xxh3(key: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(key) as u32
}
