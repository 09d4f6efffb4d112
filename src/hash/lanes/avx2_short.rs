//! Eight short messages as AVX2 vectors, with no masked loads, which are slow on some of AMD's
//! processors. Everything here is used only below `load`, which requires the instructions.

use std::arch::x86_64::*;
use std::hint::select_unpredictable;
use std::mem::transmute;

use super::blocks::{BLOCK_BYTES, END_MARK};

/// The first `QUADS` times four words of each message and its end mark. It is not inlined, so that
/// the kernels share it and it has the registers to itself.
#[inline(never)]
#[target_feature(enable = "avx2")]
pub fn load<const QUADS: usize>(messages: &[&[u8]; 8]) -> [__m256i; 16] {
    let mut rows = [[_mm256_setzero_si256(); 4]; QUADS];
    for lane in 0..4 {
        let low = pieces::<QUADS>(messages[lane]);
        let high = pieces::<QUADS>(messages[lane + 4]);
        for quad in 0..QUADS {
            rows[quad][lane] = _mm256_set_m128i(high[quad], low[quad]);
        }
    }
    let mut words = [_mm256_setzero_si256(); 16];
    for quad in 0..QUADS {
        words[4 * quad..][..4].copy_from_slice(&transpose_halves(rows[quad]));
    }
    words
}

/// A shuffle that puts the wanted bytes of a load first, and what to put after them.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Fixup {
    order: [u8; 16],
    padding: [u8; 16],
}

/// Entry `before + n` is for a message that has `n` bytes left, which may be less than none. The
/// sixteen loaded bytes end where the wanted ones do; but if `in_halves`, the first eight are in place.
const fn fixups<const SIZE: usize>(before: usize, in_halves: bool) -> [Fixup; SIZE] {
    let mut table = [Fixup { order: [0x80; 16], padding: [0; 16] }; SIZE];
    let mut cell = 16 * before;
    while cell < 16 * SIZE {
        let (entry, left, byte) = (cell / 16, cell / 16 - before, cell % 16);
        if byte < left {
            let is_in_place = left >= 16 || (in_halves && byte < 8);
            table[entry].order[byte] = (if is_in_place { byte } else { 16 - left + byte }) as u8;
        } else if byte == left {
            table[entry].padding[byte] = END_MARK;
        }
        cell += 1;
    }
    table
}

static FIRST: [Fixup; 17] = fixups(0, true);
static LATER: [Fixup; 48 + 65] = fixups(48, false);

/// Sixteen bytes at a time, each by a load that stays inside the message.
#[inline(always)]
fn pieces<const QUADS: usize>(message: &[u8]) -> [__m128i; QUADS] {
    let left = message.len().min(BLOCK_BYTES) as isize;
    // If no later load can stay inside, no byte of it is wanted, and it reads from a table instead.
    let start = select_unpredictable(left >= 16, message.as_ptr(), LATER[1..].as_ptr().cast());
    // SAFETY: see the module comment. Each load from the message ends at `end`, which is within it and
    // at least the load's size. `left` keeps the indexes in range.
    unsafe {
        let fix = |loaded, fixup: &Fixup| {
            let [order, padding] = transmute::<Fixup, [__m128i; 2]>(*fixup);
            _mm_or_si128(_mm_shuffle_epi8(loaded, order), padding)
        };
        let mut pieces = [_mm_setzero_si128(); QUADS];
        for (quad, piece) in (0..).zip(&mut pieces) {
            let end = left.min(16 * quad + 16);
            *piece = if quad > 0 {
                fix(
                    _mm_loadu_si128(start.offset(end - 16).cast()),
                    LATER.get_unchecked((48 + left - 16 * quad) as usize),
                )
            } else if end >= 8 {
                let half = |at| message.as_ptr().offset(at).cast::<i64>().read_unaligned();
                fix(_mm_set_epi64x(half(end - 8), half(0)), FIRST.get_unchecked(end as usize))
            } else {
                _mm_cvtsi64_si128(short_unit(message) as i64)
            };
        }
        pieces
    }
}

/// What `blocks::end_unit` gives for fewer than eight bytes, with no loop.
#[inline(always)]
fn short_unit(message: &[u8]) -> u64 {
    let at = |bytes: u64, place: usize| bytes << (8 * place);
    let (length, word) = (message.len(), |bytes: &[u8; 4]| u32::from_le_bytes(*bytes).into());
    let bytes = match (message.first_chunk(), message.last_chunk(), message) {
        (Some(first), Some(last), _) => word(first) | at(word(last), length - 4),
        (.., &[first, .., last]) => {
            u64::from(first) | at(message[1].into(), 1) | at(last.into(), length - 1)
        }
        (.., &[only]) => only.into(),
        _ => 0,
    };
    bytes | at(END_MARK.into(), length)
}

/// Transposes the four-by-four words of each half.
#[inline(always)]
fn transpose_halves([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    // SAFETY: see the module comment.
    unsafe {
        let (front, back) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
        let (third, last) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
        [
            _mm256_unpacklo_epi64(front, back),
            _mm256_unpackhi_epi64(front, back),
            _mm256_unpacklo_epi64(third, last),
            _mm256_unpackhi_epi64(third, last),
        ]
    }
}
