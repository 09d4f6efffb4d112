//! One key, as fast as MD5's chain of dependent steps allows.

use super::rounds::{INITIAL_STATE, compress, last_block};
use crate::hash::lanes::blocks;

/// The first four bytes of the digest, little-endian.
#[inline]
pub fn first_word(message: &[u8]) -> u32 {
    if last_block(message.len()) > 0 {
        return first_word_of_long(message);
    }
    let mut block = blocks::block(message, 0);
    [block[14], block[15]] = [message.len() as u32 * 8, 0];
    compress::<_, false>(INITIAL_STATE, &block)[0]
}

#[inline(never)]
fn first_word_of_long(message: &[u8]) -> u32 {
    let last = last_block(message.len());
    let mut state = INITIAL_STATE;
    for number in 0..=last {
        let mut block = blocks::block(message, number);
        if number == last {
            let bits = (message.len() as u64) << 3;
            [block[14], block[15]] = [bits as u32, (bits >> 32) as u32];
        }
        state = compress::<_, false>(state, &block);
    }
    state[0]
}
