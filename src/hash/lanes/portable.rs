//! Four lanes on any processor: SSE2 on x86-64, NEON on 64-bit ARM.

use wide::u32x4;

use super::blocks;
use super::vector::{Kernel, Lanes, Vector};

pub fn run(kernel: impl Kernel) {
    kernel.run::<u32x4, 4>();
}

impl Lanes for u32x4 {
    #[inline(always)]
    fn splat(word: u32) -> Self {
        u32x4::splat(word)
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self + other
    }
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        self & other
    }
    #[inline(always)]
    fn or(self, other: Self) -> Self {
        self | other
    }
    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        self ^ other
    }
    #[inline(always)]
    fn rotate_left(self, bits: u32) -> Self {
        self << bits | self >> (32 - bits)
    }
}

impl Vector<4> for u32x4 {
    #[inline(always)]
    fn from_words(words: [u32; 4]) -> Self {
        Self::from(words)
    }
    #[inline(always)]
    fn to_words(self) -> [u32; 4] {
        self.to_array()
    }
    // Every kernel would have several copies, and the library is to stay small.
    #[inline(never)]
    fn load_blocks(messages: &[&[u8]; 4], number: usize) -> [Self; 16] {
        let rows = messages.map(|message| blocks::block(message, number));
        std::array::from_fn(|word| {
            Self::from([rows[0][word], rows[1][word], rows[2][word], rows[3][word]])
        })
    }
}
