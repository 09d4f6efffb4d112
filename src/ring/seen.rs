//! A set of small numbers that allocates nothing for its first few, which is all that most walks meet.

const FEW: usize = 16;

#[derive(Clone)]
pub struct Seen {
    few: [u32; FEW],
    count: usize,
    /// The rest, a bit each.
    bits: Vec<u64>,
}

impl Seen {
    pub const NONE: Self = Self { few: [0; FEW], count: 0, bits: Vec::new() };

    /// Whether `number` is new.
    #[inline]
    pub fn insert(&mut self, number: u32) -> bool {
        if self.few[..self.count].contains(&number) {
            return false;
        }
        if self.count == FEW {
            return self.insert_among_the_rest(number as usize);
        }
        self.few[self.count] = number;
        self.count += 1;
        true
    }

    #[cold]
    fn insert_among_the_rest(&mut self, number: usize) -> bool {
        self.bits.resize(self.bits.len().max(number / 64 + 1), 0);
        set_bit(&mut self.bits, number)
    }
}

/// Whether it was clear.
pub fn set_bit(bits: &mut [u64], number: usize) -> bool {
    let (word, bit) = (&mut bits[number / 64], 1 << (number % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}
