//! One key, as fast as MD5's chain of dependent steps allows.

use super::padding;
use super::rounds::{INITIAL_STATE, Lanes, compress};

/// The first four bytes of the digest, little-endian.
#[inline]
pub fn first_word(message: &[u8]) -> u32 {
    if padding::last_block(message.len()) > 0 {
        return first_word_of_long(message);
    }
    let mut block = padding::block(message, 0);
    [block[14], block[15]] = [message.len() as u32 * 8, 0];
    compress(INITIAL_STATE, &block)[0]
}

#[inline(never)]
fn first_word_of_long(message: &[u8]) -> u32 {
    let last = padding::last_block(message.len());
    let mut state = INITIAL_STATE;
    for number in 0..=last {
        let mut block = padding::block(message, number);
        if number == last {
            let bits = (message.len() as u64) << 3;
            [block[14], block[15]] = [bits as u32, (bits >> 32) as u32];
        }
        state = compress(state, &block);
    }
    state[0]
}

impl Lanes for u32 {
    #[inline(always)]
    fn splat(word: u32) -> Self {
        word
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.wrapping_add(other)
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
        u32::rotate_left(self, bits)
    }

    // Left alone, LLVM adds each step's constant last, which lengthens the chain.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn settled(mut self) -> Self {
        // SAFETY: the template is a comment; no instruction runs.
        unsafe {
            std::arch::asm!("/* {0:e} */", inout(reg) self, options(pure, nomem, nostack, preserves_flags));
        }
        self
    }
}
