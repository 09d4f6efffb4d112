//! Hashes that take a byte at a time, in the exact form the other clients compute them.

use std::hint::{black_box, select_unpredictable};

use super::lanes::blocks::BLOCK_BYTES;
use super::lanes::{BATCH, Backend, Kernel, Vector, with_spare_lanes};

/// The basis and the prime. Of the 64-bit hashes, the clients keep the low half.
pub const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
pub const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

pub const SDBM: Bytewise = Bytewise::Polynomial((0, 65599));
pub const DJB2: Bytewise = Bytewise::Polynomial((5381, 33));

#[derive(Clone, Copy)]
pub enum Bytewise {
    Fnv1a((u32, u32)),
    Fnv1((u32, u32)),
    OneAtATime,
    /// The start, and the factor by which the hash grows before each byte is added.
    Polynomial((u32, u32)),
}

impl Bytewise {
    #[inline(always)]
    pub fn of(self, key: &[u8]) -> u32 {
        self.finish(key.iter().fold(self.start(), |hash, &byte| self.step(hash, byte)))
    }

    /// Four lanes pay only for the hash with the longest step.
    pub fn has_kernel(self, backend: Backend) -> bool {
        backend.lanes() > 4 || matches!(self, Self::OneAtATime)
    }

    /// The kernel steps a whole batch of lanes to the end of the longest key, so enough of that must
    /// be work.
    pub fn are_lanes_faster(self, backend: Backend, (longest, total): (usize, usize)) -> bool {
        let full_lanes = if backend.lanes() > 4 { 20 } else { 36 };
        self.has_kernel(backend) && total >= full_lanes * longest.max(8)
    }

    /// Hashes up to [`BATCH`] keys, of which the longest has `longest` bytes.
    pub fn of_many(
        self,
        backend: Backend,
        keys: &[&[u8]],
        longest: usize,
        hashes: &mut [u32; BATCH],
    ) {
        assert!(self.has_kernel(backend));
        debug_assert!(keys.iter().all(|key| key.len() <= longest));
        backend.run(Batch { function: self, keys, longest, hashes });
    }

    #[inline(always)]
    fn start(self) -> u32 {
        match self {
            Self::Fnv1a((basis, _)) | Self::Fnv1((basis, _)) | Self::Polynomial((basis, _)) => {
                basis
            }
            Self::OneAtATime => 0,
        }
    }

    #[inline(always)]
    fn step(self, hash: u32, byte: u8) -> u32 {
        // Most clients read keys through C's `char`, which is signed on x86-64.
        let signed = byte as i8 as u32;
        match self {
            Self::Fnv1a((_, prime)) => (hash ^ signed).wrapping_mul(prime),
            Self::Fnv1((_, prime)) => hash.wrapping_mul(prime) ^ signed,
            Self::OneAtATime => {
                let hash = hash.wrapping_add(signed).wrapping_mul(1025);
                hash ^ hash >> 6
            }
            Self::Polynomial((_, factor)) => hash.wrapping_mul(factor).wrapping_add(byte.into()),
        }
    }

    #[inline(always)]
    fn finish(self, hash: u32) -> u32 {
        let Self::OneAtATime = self else { return hash };
        let hash = hash.wrapping_mul(9);
        (hash ^ hash >> 11).wrapping_mul(32769)
    }
}

struct Batch<'a> {
    function: Bytewise,
    keys: &'a [&'a [u8]],
    longest: usize,
    hashes: &'a mut [u32; BATCH],
}

impl Kernel for Batch<'_> {
    #[inline(always)]
    fn run<V: Vector<WIDTH>, const WIDTH: usize>(self) {
        let Self { function, keys, longest, hashes } = self;
        // Only this one comes here with four lanes, and saying so spares the library the others' code.
        let function = if WIDTH == 4 { Bytewise::OneAtATime } else { function };
        let (full, rest) = keys.as_chunks::<WIDTH>();
        let partial = with_spare_lanes(rest);
        let (mut words, mut bytes_left) = ([[0; BATCH]; 16], [0; BATCH]);
        *hashes = [function.start(); BATCH];
        for offset in (0..longest).step_by(BLOCK_BYTES) {
            let bytes = (longest - offset).min(BLOCK_BYTES);
            for vector in 0..keys.len().div_ceil(WIDTH) {
                let keys = full.get(vector).unwrap_or(&partial);
                let block = if V::UNROLLS && longest < 48 {
                    V::load_short(keys, longest)
                } else {
                    V::load_blocks(keys, offset / BLOCK_BYTES)
                };
                for word in 0..bytes.div_ceil(4) {
                    words[word][vector * WIDTH..][..WIDTH].copy_from_slice(&block[word].to_words());
                }
            }
            for (left, key) in bytes_left.iter_mut().zip(keys) {
                *left = key.len().saturating_sub(offset).min(BLOCK_BYTES) as i32;
            }
            let words = &words[..bytes.div_ceil(4)];
            // Each arm is compiled for its own step.
            *hashes = match function {
                Bytewise::Fnv1a(_) => absorb(function, *hashes, words, &bytes_left),
                Bytewise::Fnv1(_) => absorb(function, *hashes, words, &bytes_left),
                Bytewise::OneAtATime => absorb(function, *hashes, words, &bytes_left),
                Bytewise::Polynomial(_) => absorb(function, *hashes, words, &bytes_left),
            };
        }
        for hash in hashes {
            *hash = function.finish(*hash);
        }
    }
}

/// The compiler makes vectors of the loops over the lanes.
#[inline(always)]
fn absorb(
    function: Bytewise,
    mut state: [u32; BATCH],
    words: &[[u32; BATCH]],
    bytes_left: &[i32; BATCH],
) -> [u32; BATCH] {
    // Whole words first, with one choice for the four bytes; then each key's last few bytes.
    let mut last_words = [0; BATCH];
    for (number, word) in (0..).zip(words) {
        for lane in 0..BATCH {
            let [a, b, c, d] = [0, 8, 16, 24].map(|shift| (word[lane] >> shift) as u8);
            let stepped =
                function.step(function.step(function.step(function.step(state[lane], a), b), c), d);
            state[lane] =
                select_unpredictable(number < bytes_left[lane] >> 2, stepped, state[lane]);
            last_words[lane] =
                select_unpredictable(number == bytes_left[lane] >> 2, word[lane], last_words[lane]);
        }
    }
    // The bound is hidden, or the loop would be in the library three times for each hash and width.
    for byte in 0..black_box(3) {
        for lane in 0..BATCH {
            let stepped = function.step(state[lane], (last_words[lane] >> (8 * byte)) as u8);
            state[lane] = select_unpredictable(byte < bytes_left[lane] & 3, stepped, state[lane]);
        }
    }
    state
}
