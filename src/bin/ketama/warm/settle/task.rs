//! A key that is to be settled, and what is known of it so far.

use crate::warm::agreements::Id;
use crate::warm::rule::{SIDES, Verdict};

/// What the log has said of a key since it was last settled, for each side.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    pub asked: [bool; 2],
    pub missed: [bool; 2],
    pub stored: [bool; 2],
}

pub struct Task {
    pub id: Id,
    pub hint: Hint,
    /// A side that is not read is taken to be as agreed, as long as that leads to no overwriting.
    pub(super) reads: [bool; 2],
    pub(super) wants_values: bool,
    /// The CAS values that were last read; 0 for no item.
    pub seen: [u64; 2],
    pub(super) has_conflicted: bool,
    /// `None` until it is settled.
    pub outcome: Option<Verdict>,
}

impl Hint {
    pub fn add(&mut self, more: Self) {
        for side in SIDES {
            self.asked[side] |= more.asked[side];
            self.missed[side] |= more.missed[side];
            self.stored[side] |= more.stored[side];
        }
    }
}

impl Task {
    /// Most requests are reads, after which a look at that one side is enough.
    pub fn hinted(id: Id, hint: Hint) -> Self {
        let is_read = hint.asked.contains(&true) && [hint.missed, hint.stored] == [[false; 2]; 2];
        Self { hint, ..Self::reading(id, if is_read { hint.asked } else { [true; 2] }) }
    }

    pub fn new(id: Id) -> Self {
        Self::reading(id, [true; 2])
    }

    pub fn reading(id: Id, reads: [bool; 2]) -> Self {
        let (hint, seen) = (Hint::default(), [0; 2]);
        let (wants_values, has_conflicted) = (false, false);
        Self { id, hint, reads, wants_values, seen, has_conflicted, outcome: None }
    }
}
