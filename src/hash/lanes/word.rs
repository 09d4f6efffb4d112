//! A single lane.

use super::vector::Lanes;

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
