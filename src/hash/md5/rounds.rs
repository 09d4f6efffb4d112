//! MD5's compression function (RFC 1321), written once for a word or a vector of words.

use crate::hash::lanes::Lanes;
use crate::hash::lanes::blocks::BLOCK_BYTES;

pub const INITIAL_STATE: [u32; 4] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// `floor(2^32 * |sin(step + 1)|)`.
const SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];

const ROTATIONS: [[u32; 4]; 4] =
    [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];

/// The number of the block that ends with the message's length.
#[inline(always)]
pub fn last_block(length: usize) -> usize {
    (length + 8) / BLOCK_BYTES
}

/// The word of the block that each step takes.
const WORDS: [u8; 64] = {
    let (mut words, mut step) = ([0; 64], 0);
    while step < 64 {
        words[step] = ([step, 5 * step + 1, 3 * step + 5, 7 * step][step / 16] % 16) as u8;
        step += 1;
    }
    words
};

/// Four steps, after which the words have their first places again.
#[inline(always)]
fn quarter<L: Lanes, const ROUND: usize>(
    mut state: [L; 4],
    block: &[L; 16],
    number: usize,
) -> [L; 4] {
    let first = 16 * ROUND + 4 * number;
    macro_rules! steps {
        ($($turn:literal)*) => {$(
            let [a, b, c, d] = state;
            let word = block[usize::from(WORDS[first + $turn]) % 16];
            let early = a.add(word).add(L::splat(SINES[first + $turn])).settled();
            state = [d, early.add_mix(ROUND, b, c, d).rotate_left(ROTATIONS[ROUND][$turn]).add(b), b, c];
        )*};
    }
    steps!(0 1 2 3);
    state
}

/// The compiler unrolls the loop for one lane but not for several vectors, whose code would then
/// outgrow the processor's decoded-instruction cache. Two vectors fit, so their caller asks for it.
#[inline(always)]
fn round<L: Lanes, const ROUND: usize, const UNROLLED: bool>(
    mut state: [L; 4],
    block: &[L; 16],
) -> [L; 4] {
    if UNROLLED {
        state = quarter::<L, ROUND>(quarter::<L, ROUND>(state, block, 0), block, 1);
        return quarter::<L, ROUND>(quarter::<L, ROUND>(state, block, 2), block, 3);
    }
    for number in 0..4 {
        state = quarter::<L, ROUND>(state, block, number);
    }
    state
}

/// A caller that keeps only the first word does not pay for the last three steps.
#[inline(always)]
pub fn compress<L: Lanes, const UNROLLED: bool>(before: [L; 4], block: &[L; 16]) -> [L; 4] {
    let mut state = round::<L, 0, UNROLLED>(before, block);
    state = round::<L, 1, UNROLLED>(state, block);
    state = round::<L, 2, UNROLLED>(state, block);
    state = round::<L, 3, UNROLLED>(state, block);
    for word in 0..4 {
        state[word] = state[word].add(before[word]);
    }
    state
}
