//! A message as MD5's blocks, made without reading past its end.

pub const BLOCK_BYTES: usize = 64;

/// The byte that follows every message.
pub const END_MARK: u8 = 0x80;

/// The number of the block that ends with the message's length.
#[inline(always)]
pub fn last_block(length: usize) -> usize {
    (length + 8) / BLOCK_BYTES
}

/// The word in which the message ends: up to three of its bytes, then the mark.
#[inline(always)]
pub fn end_word(message: &[u8]) -> u32 {
    let last_four = match message.last_chunk::<4>() {
        Some(bytes) => u32::from_le_bytes(*bytes),
        None => message.iter().fold(0, |word, &byte| word >> 8 | u32::from(byte) << 24),
    };
    let marked = u64::from(END_MARK) << 32 | u64::from(last_four);
    (marked >> (32 - 8 * (message.len() % 4))) as u32
}

/// Block `number` of the message and its end mark. The length is the caller's to add.
#[inline(always)]
pub fn block(message: &[u8], number: usize) -> [u32; 16] {
    let mut bytes = [0; BLOCK_BYTES];
    if let Some(rest) = message.get(number * BLOCK_BYTES..) {
        // Only whole words are stored: loading a word that two stores made would stall.
        let whole = rest.len().min(BLOCK_BYTES) & !3;
        if whole >= 8 {
            // A fixed number of overlapping copies, since key lengths defeat branch prediction.
            for chunk in 0..BLOCK_BYTES / 8 {
                let at = (8 * chunk).min(whole - 8);
                bytes[at..at + 8].copy_from_slice(&rest[at..at + 8]);
            }
        } else if whole == 4 {
            bytes[..4].copy_from_slice(&rest[..4]);
        }
        if whole < BLOCK_BYTES {
            bytes[whole..whole + 4].copy_from_slice(&end_word(rest).to_le_bytes());
        }
    }
    let (words, _) = bytes.as_chunks::<4>();
    std::array::from_fn(|word| u32::from_le_bytes(words[word]))
}
