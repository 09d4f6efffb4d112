//! A set of small numbers that allocates nothing for its first few, which is all that most walks meet.

const FEW: usize = 16;

#[derive(Clone)]
pub struct Seen {
    /// Has bit `number % 64` of each, so that a new number seldom needs a search.
    filter: u64,
    few: [u32; FEW],
    count: usize,
    /// All of them, a bit each, once there are more.
    bits: Vec<u64>,
}

impl Seen {
    pub const NONE: Self = Self { filter: 0, few: [0; FEW], count: 0, bits: Vec::new() };

    /// Whether `number` is new.
    #[inline(always)]
    pub fn insert(&mut self, number: u32) -> bool {
        if self.count >= FEW {
            return self.insert_among_many(number as usize);
        }
        let may_be_known = !set_bit(std::slice::from_mut(&mut self.filter), number as usize % 64);
        if may_be_known && self.is_among_the_few(number) {
            return false;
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
    fn insert_among_many(&mut self, number: usize) -> bool {
        if self.bits.is_empty() && self.is_among_the_few(number as u32) {
            return false;
        }
        if number / 64 >= self.bits.len() {
            let greatest =
                self.few.iter().fold(number, |greatest, &one| greatest.max(one as usize));
            self.bits.resize((greatest / 64 + 1).next_power_of_two(), 0);
            self.few.iter().for_each(|&one| _ = set_bit(&mut self.bits, one as usize));
        }
        set_bit(&mut self.bits, number)
    }

    pub fn contains(&self, number: u32) -> bool {
        let word = self.bits.get(number as usize / 64);
        word.map_or_else(|| self.is_among_the_few(number), |word| word >> (number % 64) & 1 != 0)
    }
}

/// Whether it was clear.
#[inline]
pub fn set_bit(bits: &mut [u64], number: usize) -> bool {
    let (word, bit) = (&mut bits[number / 64], 1 << (number % 64));
    std::mem::replace(word, *word | bit) & bit == 0
}
