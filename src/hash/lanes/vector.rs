//! What a hash may ask of a back end.

/// The most messages in one call.
pub const BATCH: usize = 64;

/// One 32-bit word from each of several messages.
///
/// Every method must be `inline(always)`: only once inlined into a back end's entry point is it
/// compiled with that back end's instructions.
pub trait Lanes: Copy {
    fn splat(word: u32) -> Self;
    fn add(self, other: Self) -> Self;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn rotate_left(self, bits: u32) -> Self;

    /// Keeps the compiler from moving the work behind this value later in the dependency chain.
    #[inline(always)]
    fn settled(self) -> Self {
        self
    }

    /// `self` plus an MD5 round's function of `b`, `c` and `d`.
    #[inline(always)]
    fn add_mix(self, round: usize, b: Self, c: Self, d: Self) -> Self {
        // `b` is the newest word, so each form touches it as late as it can.
        let not_d = d.xor(Self::splat(u32::MAX));
        match round {
            0 => self.add(c.xor(d).and(b).xor(d)),
            1 => self.add(c.and(not_d)).settled().add(b.and(d)),
            2 => self.add(c.xor(d).settled().xor(b)),
            _ => self.add(not_d.or(b).xor(c)),
        }
    }
}

/// A machine vector of `WIDTH` lanes.
pub trait Vector<const WIDTH: usize>: Lanes {
    /// Whether short messages have a path of their own: `load_short`, and MD5's steps unrolled.
    const UNROLLS: bool = false;

    fn from_words(words: [u32; WIDTH]) -> Self;
    fn to_words(self) -> [u32; WIDTH];
    /// What `blocks::block` gives for each message, with a message to a lane.
    fn load_blocks(messages: &[&[u8]; WIDTH], number: usize) -> [Self; 16];
    /// Block 0, of messages of at most `_longest` bytes.
    #[inline(always)]
    fn load_short(messages: &[&[u8]; WIDTH], _longest: usize) -> [Self; 16] {
        Self::load_blocks(messages, 0)
    }
}

/// A hash of many messages, written once for any vector.
pub trait Kernel {
    /// Must be `inline(always)`, as the methods of `Lanes` are.
    fn run<V: Vector<WIDTH>, const WIDTH: usize>(self);
}

/// Up to `WIDTH` messages, and empty ones in the other lanes.
#[inline(always)]
pub fn with_spare_lanes<'m, const WIDTH: usize>(messages: &[&'m [u8]]) -> [&'m [u8]; WIDTH] {
    // A spare lane points at real memory: a masked load from an unmapped page is safe but slow.
    static SPARE: [u8; 64] = [0; 64];
    let mut lanes = [&SPARE[..0]; WIDTH];
    lanes[..messages.len()].copy_from_slice(messages);
    lanes
}

#[inline]
pub fn longest_and_total(messages: &[&[u8]]) -> (usize, usize) {
    let lengths = messages.iter().map(|message| message.len());
    lengths
        .fold((0, 0), |(longest, total), length| (longest.max(length), total.wrapping_add(length)))
}
