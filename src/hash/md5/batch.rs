//! The digests of many messages at once.

use super::rounds::{INITIAL_STATE, compress, last_block};
use crate::hash::lanes::blocks::BLOCK_BYTES;
use crate::hash::lanes::{
    BATCH, Backend, Interleaved, Kernel, Lanes, Vector, longest_and_total, with_spare_lanes,
};

/// How many vectors are stepped together.
const INTERLEAVE: usize = 4;
/// The same when the steps are unrolled: the state of more would not stay in sixteen registers.
const UNROLLED_INTERLEAVE: usize = 2;

/// `digests[w][m]` is little-endian word `w` of the digest of message `m`.
pub type Digests = [[u32; BATCH]; 4];

/// Every lane goes on to the end of the longest message, at about twice the cost of a lone one.
pub fn are_lanes_faster(backend: Backend, messages: &[&[u8]]) -> bool {
    if messages.iter().fold(0, |any, message| any | (message.len() + 8)) < BLOCK_BYTES {
        return true;
    }
    let (longest, total) = longest_and_total(messages);
    let blocks = messages.len().max(total / BLOCK_BYTES + messages.len() / 2);
    blocks >= 2 * messages.len().div_ceil(backend.lanes()) * (last_block(longest) + 1)
}

/// Digests up to [`BATCH`] messages.
pub fn digest_many(backend: Backend, messages: &[&[u8]], digests: &mut Digests) {
    assert!(messages.len() <= BATCH);
    backend.run(Batch { messages, digests });
}

struct Batch<'a> {
    messages: &'a [&'a [u8]],
    digests: &'a mut Digests,
}

impl Kernel for Batch<'_> {
    #[inline(always)]
    fn run<V: Vector<WIDTH>, const WIDTH: usize>(self) {
        for (number, group) in self.messages.chunks(WIDTH * INTERLEAVE).enumerate() {
            let first = number * WIDTH * INTERLEAVE;
            let (longest, _) = longest_and_total(group);
            if V::UNROLLS && last_block(longest) == 0 {
                for (number, part) in group.chunks(WIDTH * UNROLLED_INTERLEAVE).enumerate() {
                    let first = first + number * WIDTH * UNROLLED_INTERLEAVE;
                    digest_short::<V, WIDTH>(part, self.digests, first, longest);
                }
            } else if group.len() > WIDTH {
                digest_group::<V, WIDTH, INTERLEAVE>(group, self.digests, first);
            } else {
                digest_group::<V, WIDTH, 1>(group, self.digests, first);
            }
        }
    }
}

/// For messages of one block.
#[inline(always)]
fn digest_short<V: Vector<WIDTH>, const WIDTH: usize>(
    part: &[&[u8]],
    digests: &mut Digests,
    first: usize,
    longest: usize,
) {
    type Vectors<V> = Interleaved<V, UNROLLED_INTERLEAVE>;
    let mut block = [Vectors::<V>::splat(0); 16];
    for (vector, messages) in part.chunks(WIDTH).enumerate().take(UNROLLED_INTERLEAVE) {
        let partial;
        let messages = match messages.first_chunk() {
            Some(full) => full,
            None => {
                partial = with_spare_lanes(messages);
                &partial
            }
        };
        let words = V::load_short(messages, longest);
        for word in 0..14 {
            block[word].0[vector] = words[word];
        }
        let mut bits = [0; WIDTH];
        for lane in 0..WIDTH {
            bits[lane] = messages[lane].len() as u32 * 8;
        }
        block[14].0[vector] = V::from_words(bits);
    }
    let mut state = [Vectors::splat(0); 4];
    for word in 0..4 {
        state[word] = Vectors::splat(INITIAL_STATE[word]);
    }
    state = compress::<_, true>(state, &block);
    for word in 0..4 {
        for vector in 0..UNROLLED_INTERLEAVE {
            digests[word][first + vector * WIDTH..][..WIDTH]
                .copy_from_slice(&state[word].0[vector].to_words());
        }
    }
}

#[inline(always)]
fn digest_group<V: Vector<WIDTH>, const WIDTH: usize, const N: usize>(
    group: &[&[u8]],
    digests: &mut Digests,
    first: usize,
) {
    let (full, rest) = group.as_chunks::<WIDTH>();
    let partial = with_spare_lanes(rest);
    let lanes = || {
        (0..group.len().div_ceil(WIDTH).min(N))
            .map(|vector| (vector, full.get(vector).unwrap_or(&partial)))
    };
    let longest = group.iter().map(|message| message.len()).max().unwrap_or(0);

    let mut state = [Interleaved::<V, N>::splat(0); 4];
    for word in 0..4 {
        state[word] = Interleaved::splat(INITIAL_STATE[word]);
    }
    let mut block = [Interleaved::splat(0); 16];
    for number in 0..=last_block(longest) {
        for (vector, messages) in lanes() {
            let words = load_with_lengths::<V, WIDTH>(messages, number);
            for word in 0..16 {
                block[word].0[vector] = words[word];
            }
        }
        state = compress::<_, false>(state, &block);
        for (vector, messages) in lanes() {
            for word in 0..4 {
                let latest = state[word].0[vector].to_words();
                let kept = &mut digests[word][first + vector * WIDTH..][..WIDTH];
                for lane in 0..WIDTH {
                    let has_ended = number > 0 && last_block(messages[lane].len()) < number;
                    kept[lane] = if has_ended { kept[lane] } else { latest[lane] };
                }
            }
        }
    }
}

#[inline(always)]
fn load_with_lengths<V: Vector<WIDTH>, const WIDTH: usize>(
    messages: &[&[u8]; WIDTH],
    number: usize,
) -> [V; 16] {
    let (mut low, mut high) = ([0; WIDTH], [0; WIDTH]);
    for lane in 0..WIDTH {
        let length = messages[lane].len();
        let bits = if last_block(length) == number { (length as u64) << 3 } else { 0 };
        (low[lane], high[lane]) = (bits as u32, (bits >> 32) as u32);
    }
    let mut words = V::load_blocks(messages, number);
    words[14] = words[14].or(V::from_words(low));
    words[15] = words[15].or(V::from_words(high));
    words
}
