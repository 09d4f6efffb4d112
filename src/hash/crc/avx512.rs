//! The CRC-32 of a short key with no branch on its length. The crc32fast crate has several, which
//! mispredict and so take half its time.
//!
//! Polynomials are written as the CRC reads them, with the highest power in the lowest bit.

use std::arch::x86_64::*;

const MOST_BYTES: usize = 64;
const POLYNOMIAL: u32 = 0xedb8_8320;
/// `x^95` divided by the polynomial, for Barrett's reduction.
const RECIPROCAL: u64 = 0xb4e5_b025_f701_1641;

/// `remainder` times `x^power`, modulo the polynomial.
const fn shifted(mut remainder: u32, mut power: usize) -> u32 {
    while power > 0 {
        (remainder, power) = ((remainder >> 1) ^ ((remainder & 1) * POLYNOMIAL), power - 1);
    }
    remainder
}

/// What each eight bytes are worth at the end of the message.
static PLACE_VALUES: [u64; 8] = {
    let (mut values, mut unit) = ([0; 8], 0);
    while unit < 8 {
        values[unit] = (shifted(1 << 31, 64 * (7 - unit) + 32) as u64) << 1;
        unit += 1;
    }
    values
};

/// The CRC of so many zeros, which is all that the length adds.
static OF_ZEROS: [u32; MOST_BYTES + 1] = {
    let (mut crcs, mut length) = ([0; _], 0);
    while length <= MOST_BYTES {
        crcs[length] = !shifted(u32::MAX, 8 * length);
        length += 1;
    }
    crcs
};

cpufeatures::new!(features, "avx512f", "avx512bw", "vpclmulqdq", "bmi2");

/// `None` if the key is empty or long, or the processor lacks the instructions.
#[inline]
pub fn crc32(key: &[u8]) -> Option<u32> {
    let is_able = !cfg!(ketama_without_avx512) && features::get();
    // SAFETY: both conditions have just been tested.
    (is_able && (1..=MOST_BYTES).contains(&key.len())).then(|| unsafe { reduce(key) })
}

/// # Safety
/// The processor has the instructions, and the key has 1 to `MOST_BYTES` bytes.
#[target_feature(enable = "avx512f,avx512bw,vpclmulqdq,bmi2")]
unsafe fn reduce(key: &[u8]) -> u32 {
    // The key goes at the end of the vector, since leading zeros change nothing.
    let zeros = MOST_BYTES - key.len();
    // SAFETY: the mask admits only the key's bytes, and a masked-out byte is not read.
    let (units, values) = unsafe {
        let units =
            _mm512_maskz_loadu_epi8(u64::MAX << zeros, key.as_ptr().wrapping_sub(zeros).cast());
        (units, _mm512_loadu_epi64(PLACE_VALUES.as_ptr().cast()))
    };
    let four = _mm512_xor_si512(
        _mm512_clmulepi64_epi128::<0x00>(units, values),
        _mm512_clmulepi64_epi128::<0x11>(units, values),
    );
    let two = _mm256_xor_si256(_mm512_castsi512_si256(four), _mm512_extracti64x4_epi64::<1>(four));
    let sum = _mm_xor_si128(_mm256_castsi256_si128(two), _mm256_extracti128_si256::<1>(two));
    let barrett = _mm_set_epi64x(i64::from(POLYNOMIAL) << 1 | 1, RECIPROCAL as i64);
    let quotient = _mm_clmulepi64_si128::<0x00>(sum, barrett);
    let remainder = _mm_xor_si128(sum, _mm_clmulepi64_si128::<0x10>(quotient, barrett));
    _mm_extract_epi32::<2>(remainder) as u32 ^ OF_ZEROS[key.len()]
}
