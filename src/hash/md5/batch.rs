//! The digests of many messages at once.

use super::rounds::{INITIAL_STATE, compress, last_block};
use crate::hash::lanes::{BATCH, Backend, Interleaved, Kernel, Lanes, Vector, with_spare_lanes};

/// How many vectors are stepped together.
const INTERLEAVE: usize = 4;

/// `digests[w][m]` is little-endian word `w` of the digest of message `m`.
pub type Digests = [[u32; BATCH]; 4];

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
            if group.len() > WIDTH {
                digest_group::<V, WIDTH, INTERLEAVE>(group, self.digests, first);
            } else {
                digest_group::<V, WIDTH, 1>(group, self.digests, first);
            }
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
        state = compress(state, &block);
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
