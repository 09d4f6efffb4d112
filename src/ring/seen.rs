//! A set of small numbers that allocates nothing for its first few, which is all that most walks meet.

const FEW: usize = 16;

#[derive(Clone)]
pub struct Seen {
    /// Has bit `number % 64` of each, so that a new number seldom needs a search.
    filter: u64,
    few: [u32; FEW],
    count: usize,
    /// The rest, a bit each.
    bits: Vec<u64>,
}

impl Seen {
    pub const NONE: Self = Self { filter: 0, few: [0; FEW], count: 0, bits: Vec::new() };

    /// Whether `number` is new.
    #[inline(always)]
    pub fn insert(&mut self, number: u32) -> bool {
        let may_be_known = !set_bit(std::slice::from_mut(&mut self.filter), number as usize % 64);
        if may_be_known && self.is_among_the_few(number) {
            return false;
        }
        if self.count >= FEW {
            return self.insert_among_the_rest(number as usize);
        }
        self.few[self.count] = number;
        self.count += 1;
        true
    }

    #[cold]
    fn is_among_the_few(&self, number: u32) -> bool {
        self.few[..self.count].contains(&number)
    }

    #[cold]
    fn insert_among_the_rest(&mut self, number: usize) -> bool {
        self.bits.resize(self.bits.len().max(number / 64 + 1), 0);
        set_bit(&mut self.bits, number)
    }
}

/// Whether it was clear.
#[inline]
pub fn set_bit(bits: &mut [u64], number: usize) -> bool {
    let (word, bit) = (&mut bits[number / 64], 1 << (number % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}
