//! A server's points, as a planned file stores them.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;

use crate::hash::crc32;

#[derive(Clone, Eq)]
pub struct PlannedPoints {
    pub positions: Arc<[u32]>,
    /// The low half of the weight that they were planned for, which gives away a later edit.
    weight: u32,
    /// The other half, which a file from release 2.1.0 does not have.
    pub weight_high: Option<u32>,
}

/// As `points=` has them.
impl PartialEq for PlannedPoints {
    fn eq(&self, other: &Self) -> bool {
        (&self.positions, self.weight) == (&other.positions, other.weight)
    }
}

impl PlannedPoints {
    pub fn new(positions: impl IntoIterator<Item = u32>, weight: u64) -> Self {
        Self {
            positions: positions.into_iter().collect(),
            weight: weight as u32,
            weight_high: Some((weight >> 32) as u32),
        }
    }

    pub fn are_for(&self, weight: u64) -> bool {
        self.weight == weight as u32
            && self.weight_high.is_none_or(|high| u64::from(high) == weight >> 32)
    }

    /// Base64 of big-endian words: the positions, the weight, and the CRC-32 of all those.
    pub fn encode(&self) -> String {
        let words = self.positions.iter().chain([&self.weight]);
        let mut bytes: Vec<u8> = words.flat_map(|word| word.to_be_bytes()).collect();
        bytes.extend(crc32(&bytes).to_be_bytes());
        BASE64.encode(bytes)
    }

    /// `None` if the text is damaged.
    pub fn decode(text: &str) -> Option<Self> {
        let bytes = BASE64.decode(text).ok()?;
        let ([positions @ .., weight, check], []) = bytes.as_chunks::<4>() else { return None };
        let positions = positions.iter().copied().map(u32::from_be_bytes);
        let is_whole = crc32(&bytes[..bytes.len() - 4]) == u32::from_be_bytes(*check);
        is_whole.then(|| Self {
            positions: positions.collect(),
            weight: u32::from_be_bytes(*weight),
            weight_high: None,
        })
    }
}
