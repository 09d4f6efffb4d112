//! The limit on the rate.

use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use crate::io::output::Failure;
use crate::io::progress;

pub struct Pace {
    items_a_second: Option<NonZeroU32>,
    next_turn: Instant,
}

impl Pace {
    pub fn new(items_a_second: Option<NonZeroU32>) -> Self {
        Self { items_a_second, next_turn: Instant::now() }
    }

    /// Small enough that the limit holds over a fraction of a second too.
    pub fn batch(&self) -> usize {
        self.items_a_second.map_or(usize::MAX, |rate| rate.get().div_ceil(20) as usize)
    }

    /// The time that so many items are allowed.
    pub fn time_for(&self, items: usize) -> Duration {
        self.items_a_second
            .map_or(Duration::ZERO, |rate| Duration::from_secs(items as u64) / rate.get())
    }

    /// Waits until so many more items may be worked on.
    pub fn admit(&mut self, items: usize) -> Result<(), Failure> {
        progress::count("item", items);
        std::thread::sleep(self.next_turn.saturating_duration_since(Instant::now()));
        self.next_turn = Instant::now() + self.time_for(items);
        Ok(())
    }
}
