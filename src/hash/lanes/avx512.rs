//! Sixteen lanes with AVX-512, which rotates and mixes three words in one instruction each.
//!
//! `Avx512` is private and is used only below functions that require the instructions, which is
//! what makes each intrinsic here sound.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::transmute;

use super::blocks::{BLOCK_BYTES, END_MARK};
use super::lanewise;
use super::vector::{Kernel, Lanes, Vector};

// The standard library's test runs `cpuid` many times, which in a virtual machine takes longer
// than building a small ring.
cpufeatures::new!(features, "avx512f", "avx512bw", "bmi2");

pub fn is_supported() -> bool {
    !cfg!(ketama_without_avx512) && features::get()
}

#[target_feature(enable = "avx512f,avx512bw,bmi2")]
pub fn run(kernel: impl Kernel) {
    kernel.run::<Avx512, 16>();
}

#[derive(Clone, Copy)]
struct Avx512(__m512i);

impl Lanes for Avx512 {
    lanewise!(
        add = _mm512_add_epi32,
        and = _mm512_and_si512,
        or = _mm512_or_si512,
        xor = _mm512_xor_si512
    );

    #[inline(always)]
    fn splat(word: u32) -> Self {
        Self::from_words([word; 16])
    }
    #[inline(always)]
    fn settled(self) -> Self {
        // SAFETY: see the module comment.
        unsafe { opaque(self) }
    }
    #[inline(always)]
    fn rotate_left(self, bits: u32) -> Self {
        // SAFETY: see the module comment.
        Self(unsafe { _mm512_rolv_epi32(self.0, Self::splat(bits).0) })
    }
    #[inline(always)]
    fn add_mix(self, round: usize, b: Self, c: Self, d: Self) -> Self {
        // SAFETY: see the module comment. The constants are the truth tables of F, G, H and I.
        self.add(Self(unsafe {
            match round {
                0 => _mm512_ternarylogic_epi32::<0xca>(b.0, c.0, d.0),
                1 => _mm512_ternarylogic_epi32::<0xe4>(b.0, c.0, d.0),
                2 => _mm512_ternarylogic_epi32::<0x96>(b.0, c.0, d.0),
                _ => _mm512_ternarylogic_epi32::<0x39>(b.0, c.0, d.0),
            }
        }))
    }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn opaque(mut vector: Avx512) -> Avx512 {
    // SAFETY: the template is a comment; no instruction runs.
    unsafe {
        asm!("/* {} */", inout(zmm_reg) vector.0, options(pure, nomem, nostack, preserves_flags))
    };
    vector
}

impl Vector<16> for Avx512 {
    #[inline(always)]
    fn from_words(words: [u32; 16]) -> Self {
        // SAFETY: the types have one size and no invalid values.
        Self(unsafe { transmute::<[u32; 16], __m512i>(words) })
    }
    #[inline(always)]
    fn to_words(self) -> [u32; 16] {
        // SAFETY: as above.
        unsafe { transmute::<__m512i, [u32; 16]>(self.0) }
    }
    #[inline(always)]
    fn load_blocks(messages: &[&[u8]; 16], number: usize) -> [Self; 16] {
        let mut rows = [Self::splat(0); 16];
        for lane in 0..16 {
            rows[lane] = load_row(messages[lane], number);
        }
        // Four perfect shuffles transpose a 16 by 16 matrix.
        zip_halves(zip_halves(zip_halves(zip_halves(rows))))
    }
}

#[inline(always)]
fn load_row(message: &[u8], number: usize) -> Avx512 {
    let offset = number * BLOCK_BYTES;
    let rest = &message[offset.min(message.len())..];
    // SAFETY: the mask admits only bytes of `rest`, and a masked-out byte is not read.
    unsafe {
        let within = _bzhi_u64(u64::MAX, rest.len().min(BLOCK_BYTES) as u32);
        let at_end = within.wrapping_add(u64::from(offset <= message.len())) & !within;
        let mark = _mm512_maskz_set1_epi8(at_end, END_MARK as i8);
        Avx512(_mm512_mask_loadu_epi8(mark, within, rest.as_ptr().cast()))
    }
}

#[inline(always)]
fn zip_halves(rows: [Avx512; 16]) -> [Avx512; 16] {
    let low = Avx512::from_words([0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23]);
    let high = low.add(Avx512::splat(8));
    let mut zipped = rows;
    for i in 0..8 {
        // SAFETY: see the module comment.
        unsafe {
            zipped[2 * i].0 = _mm512_permutex2var_epi32(rows[i].0, low.0, rows[i + 8].0);
            zipped[2 * i + 1].0 = _mm512_permutex2var_epi32(rows[i].0, high.0, rows[i + 8].0);
        }
    }
    zipped
}
