//! Sets of small numbers.

pub trait Set {
    /// Whether `number` is new.
    fn insert(&mut self, number: u32) -> bool;
    fn contains(&self, number: u32) -> bool;
}

/// A bit for each number.
impl<T: AsRef<[u64]> + AsMut<[u64]>> Set for T {
    #[inline]
    fn insert(&mut self, number: u32) -> bool {
        let (word, bit) = (&mut self.as_mut()[number as usize / 64], 1 << (number % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    fn contains(&self, number: u32) -> bool {
        self.as_ref().get(number as usize / 64).is_some_and(|word| word >> (number % 64) & 1 != 0)
    }
}

const FEW: usize = 16;

/// It allocates nothing for its first few, which is all that most walks meet.
#[derive(Clone)]
pub struct Seen {
    /// Has `number % 64` of each, so that a new number seldom needs a search.
    filter: [u64; 1],
    few: [u32; FEW],
    count: usize,
    /// All of them, once there are more.
    many: Vec<u64>,
}

impl Seen {
    pub const NONE: Self = Self { filter: [0], few: [0; FEW], count: 0, many: Vec::new() };

    #[inline]
    fn insert_among_many(&mut self, number: u32) -> bool {
        if number as usize / 64 >= self.many.len() {
            self.make_room_for(number);
        }
        Set::insert(&mut self.many, number)
    }

    #[cold]
    fn make_room_for(&mut self, number: u32) {
        let greatest = self.few.into_iter().fold(number, u32::max) as usize;
        self.many.resize((greatest / 64 + 1).next_power_of_two(), 0);
        for one in self.few {
            Set::insert(&mut self.many, one);
        }
    }
}

impl Set for Seen {
    #[inline(always)]
    fn insert(&mut self, number: u32) -> bool {
        if self.count >= FEW {
            return self.insert_among_many(number);
        }
        if !self.filter.insert(number % 64) && self.contains(number) {
            return false;
        }
        self.few[self.count] = number;
        self.count += 1;
        true
    }

    #[cold]
    fn contains(&self, number: u32) -> bool {
        self.few[..self.count].contains(&number) || Set::contains(&self.many, number)
    }
}
