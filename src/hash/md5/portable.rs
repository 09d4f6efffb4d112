//! Four lanes on any processor: SSE2 on x86-64, NEON on 64-bit ARM.

use wide::u32x4;

use super::batch::{self, Digests, Vector};
use super::padding;
use super::rounds::Lanes;

const INTERLEAVE: usize = 4;

pub fn digest(messages: &[&[u8]], digests: &mut Digests) {
    batch::digest::<u32x4, 4, INTERLEAVE>(messages, digests);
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
    #[inline(always)]
    fn load_blocks(messages: &[&[u8]; 4], number: usize) -> [Self; 16] {
        let rows = messages.map(|message| padding::block(message, number));
        std::array::from_fn(|word| {
            Self::from([rows[0][word], rows[1][word], rows[2][word], rows[3][word]])
        })
    }
}
