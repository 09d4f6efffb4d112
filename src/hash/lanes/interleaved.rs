//! Several vectors stepped together, so that one's latency hides behind the others' work.

use super::vector::Lanes;

#[derive(Clone, Copy)]
pub struct Interleaved<V, const N: usize>(pub [V; N]);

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
