//! AVX-512's width on any processor, so that every machine tests the kernels as that back end runs them.

use super::blocks;
use super::vector::{Kernel, Lanes, Vector};

pub fn run(kernel: impl Kernel) {
    kernel.run::<Sixteen, 16>();
}

#[derive(Clone, Copy)]
struct Sixteen([u32; 16]);

impl Sixteen {
    fn each(self, other: Self, operation: impl Fn(u32, u32) -> u32) -> Self {
        Self(std::array::from_fn(|lane| operation(self.0[lane], other.0[lane])))
    }
}

impl Lanes for Sixteen {
    fn splat(word: u32) -> Self {
        Self([word; 16])
    }
    fn add(self, other: Self) -> Self {
        self.each(other, u32::wrapping_add)
    }
    fn and(self, other: Self) -> Self {
        self.each(other, |a, b| a & b)
    }
    fn or(self, other: Self) -> Self {
        self.each(other, |a, b| a | b)
    }
    fn xor(self, other: Self) -> Self {
        self.each(other, |a, b| a ^ b)
    }
    fn rotate_left(self, bits: u32) -> Self {
        Self(self.0.map(|word| word.rotate_left(bits)))
    }
}

impl Vector<16> for Sixteen {
    fn from_words(words: [u32; 16]) -> Self {
        Self(words)
    }
    fn to_words(self) -> [u32; 16] {
        self.0
    }
    fn load_blocks(messages: &[&[u8]; 16], number: usize) -> [Self; 16] {
        let rows = messages.map(|message| blocks::block(message, number));
        std::array::from_fn(|word| Self(rows.map(|row| row[word])))
    }
}
