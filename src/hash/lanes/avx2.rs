//! Eight lanes with AVX2.
//!
//! `Avx2` is private and is used only below functions that require the instructions, which is what
//! makes each intrinsic here sound.

use std::arch::asm;
use std::arch::x86_64::*;
use std::mem::transmute;

use super::blocks::{BLOCK_BYTES, end_unit};
use super::vector::{Kernel, Lanes, Vector};
use super::{avx2_short as short, lanewise};

cpufeatures::new!(features, "avx2");

pub fn is_supported() -> bool {
    features::get()
}

#[target_feature(enable = "avx2")]
pub fn run(kernel: impl Kernel) {
    kernel.run::<Avx2, 8>();
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Lanes for Avx2 {
    lanewise!(
        add = _mm256_add_epi32,
        and = _mm256_and_si256,
        or = _mm256_or_si256,
        xor = _mm256_xor_si256
    );

    #[inline(always)]
    fn splat(word: u32) -> Self {
        Self::from_words([word; 8])
    }
    #[inline(always)]
    fn settled(self) -> Self {
        // SAFETY: see the module comment.
        unsafe { opaque(self) }
    }
    #[inline(always)]
    fn rotate_left(self, bits: u32) -> Self {
        // SAFETY: see the module comment.
        unsafe {
            if bits == 16 {
                let halves = [0x0100_0302, 0x0504_0706, 0x0908_0b0a, 0x0d0c_0f0e];
                let order = Self::from_words(std::array::from_fn(|lane| halves[lane % 4]));
                // Hidden, or the compiler makes two shuffles of it.
                return Self(_mm256_shuffle_epi8(self.0, order.settled().0));
            }
            let left = _mm256_sllv_epi32(self.0, Self::splat(bits).0);
            Self(left).or(Self(_mm256_srlv_epi32(self.0, Self::splat(32 - bits).0)))
        }
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn opaque(mut vector: Avx2) -> Avx2 {
    // SAFETY: the template is a comment; no instruction runs.
    unsafe {
        asm!("/* {} */", inout(ymm_reg) vector.0, options(pure, nomem, nostack, preserves_flags))
    };
    vector
}

impl Vector<8> for Avx2 {
    const UNROLLS: bool = true;

    #[inline(always)]
    fn from_words(words: [u32; 8]) -> Self {
        // SAFETY: the types have one size and no invalid values.
        Self(unsafe { transmute::<[u32; 8], __m256i>(words) })
    }
    #[inline(always)]
    fn to_words(self) -> [u32; 8] {
        // SAFETY: as above.
        unsafe { transmute::<__m256i, [u32; 8]>(self.0) }
    }
    #[inline(always)]
    fn load_blocks(messages: &[&[u8]; 8], number: usize) -> [Self; 16] {
        let mut halves = [[Self::splat(0).0; 8]; 2];
        for (lane, message) in messages.iter().enumerate() {
            [halves[0][lane], halves[1][lane]] = load_row(message, number);
        }
        let (front, back) = (transpose(halves[0]), transpose(halves[1]));
        let mut words = [Self::splat(0); 16];
        for word in 0..8 {
            (words[word], words[word + 8]) = (Self(front[word]), Self(back[word]));
        }
        words
    }
    #[inline(always)]
    fn load_short(messages: &[&[u8]; 8], longest: usize) -> [Self; 16] {
        // SAFETY: see the module comment. The types have one size and no invalid values.
        unsafe {
            transmute::<[__m256i; 16], [Self; 16]>(match longest / 16 {
                0 | 1 => short::load::<2>(messages),
                2 => short::load::<3>(messages),
                _ => short::load::<4>(messages),
            })
        }
    }
}

#[inline(always)]
fn load_row(message: &[u8], number: usize) -> [__m256i; 2] {
    let offset = number * BLOCK_BYTES;
    let words_left = ((message.len() as isize - offset as isize) >> 2).clamp(-1, 16);
    let words_left = Avx2::splat(words_left as u32).0;
    let end = Avx2::splat((end_unit(message) >> (8 * (message.len() & 4))) as u32);
    let start = message[offset.min(message.len())..].as_ptr();
    let mut row = [
        Avx2::from_words([0, 1, 2, 3, 4, 5, 6, 7]).0,
        Avx2::from_words([8, 9, 10, 11, 12, 13, 14, 15]).0,
    ];
    for (half, words) in row.iter_mut().enumerate() {
        // SAFETY: the mask admits only words that lie wholly within the message, and a masked-out
        // word is not read.
        unsafe {
            let within = _mm256_cmpgt_epi32(words_left, *words);
            let at_end = Avx2(_mm256_cmpeq_epi32(words_left, *words));
            let loaded = _mm256_maskload_epi32(start.wrapping_add(32 * half).cast(), within);
            *words = end.and(at_end).or(Avx2(loaded)).0;
        }
    }
    row
}

#[inline(always)]
fn transpose(rows: [__m256i; 8]) -> [__m256i; 8] {
    let (mut pairs, mut quads, mut columns) = (rows, rows, rows);
    // SAFETY: see the module comment.
    unsafe {
        for i in [0, 2, 4, 6] {
            pairs[i] = _mm256_unpacklo_epi32(rows[i], rows[i + 1]);
            pairs[i + 1] = _mm256_unpackhi_epi32(rows[i], rows[i + 1]);
        }
        for (from, to) in [(0, 0), (1, 2), (4, 4), (5, 6)] {
            quads[to] = _mm256_unpacklo_epi64(pairs[from], pairs[from + 2]);
            quads[to + 1] = _mm256_unpackhi_epi64(pairs[from], pairs[from + 2]);
        }
        for i in 0..4 {
            columns[i] = _mm256_permute2x128_si256::<0x20>(quads[i], quads[i + 4]);
            columns[i + 4] = _mm256_permute2x128_si256::<0x31>(quads[i], quads[i + 4]);
        }
    }
    columns
}
