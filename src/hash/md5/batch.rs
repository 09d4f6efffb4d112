//! Many messages at once, one to a lane, for any vector type.

use super::padding::last_block;
use super::rounds::{INITIAL_STATE, Lanes, compress};

/// The most messages in one call.
pub const BATCH: usize = 64;

/// `digests[w][m]` is little-endian word `w` of the digest of message `m`.
pub type Digests = [[u32; BATCH]; 4];

/// A machine vector of `WIDTH` lanes.
pub trait Vector<const WIDTH: usize>: Lanes {
    fn from_words(words: [u32; WIDTH]) -> Self;
    fn to_words(self) -> [u32; WIDTH];
    /// What `padding::block` gives for each message, with a message to a lane.
    fn load_blocks(messages: &[&[u8]; WIDTH], number: usize) -> [Self; 16];
}

/// Several vectors stepped together, so that one's latency hides behind the others' work.
#[derive(Clone, Copy)]
pub struct Interleaved<V, const N: usize>([V; N]);

macro_rules! for_each_vector {
    ($($operation:ident)*) => {$(
        #[inline(always)]
        fn $operation(mut self, other: Self) -> Self {
            for i in 0..N {
                self.0[i] = self.0[i].$operation(other.0[i]);
            }
            self
        }
    )*};
}

// Loops, not closures: a closure is not sure to be compiled with the back end's instructions.
impl<V: Lanes, const N: usize> Lanes for Interleaved<V, N> {
    for_each_vector!(add and or xor);

    #[inline(always)]
    fn splat(word: u32) -> Self {
        Self([V::splat(word); N])
    }
    #[inline(always)]
    fn settled(mut self) -> Self {
        for i in 0..N {
            self.0[i] = self.0[i].settled();
        }
        self
    }
    #[inline(always)]
    fn rotate_left(mut self, bits: u32) -> Self {
        for i in 0..N {
            self.0[i] = self.0[i].rotate_left(bits);
        }
        self
    }
    #[inline(always)]
    fn add_mix(mut self, round: usize, b: Self, c: Self, d: Self) -> Self {
        for i in 0..N {
            self.0[i] = self.0[i].add_mix(round, b.0[i], c.0[i], d.0[i]);
        }
        self
    }
}

/// Digests up to [`BATCH`] messages, `N` vectors at a time.
#[inline(always)]
pub fn digest<V: Vector<WIDTH>, const WIDTH: usize, const N: usize>(
    messages: &[&[u8]],
    digests: &mut Digests,
) {
    for (number, group) in messages.chunks(WIDTH * N).enumerate() {
        let first = number * WIDTH * N;
        if group.len() > WIDTH {
            digest_group::<V, WIDTH, N>(group, digests, first);
        } else {
            digest_group::<V, WIDTH, 1>(group, digests, first);
        }
    }
}

#[inline(always)]
fn digest_group<V: Vector<WIDTH>, const WIDTH: usize, const N: usize>(
    group: &[&[u8]],
    digests: &mut Digests,
    first: usize,
) {
    // A spare lane points at real memory: a masked load from an unmapped page is safe but slow.
    static SPARE: [u8; 64] = [0; 64];
    let (full, rest) = group.as_chunks::<WIDTH>();
    let mut partial = [&SPARE[..0]; WIDTH];
    partial[..rest.len()].copy_from_slice(rest);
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
