//! The limit on the rate, shared by all threads.

use std::num::NonZeroU32;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::io::progress;

pub struct Pace {
    items_a_second: Option<NonZeroU32>,
    next_turn: Mutex<Instant>,
}

impl Pace {
    pub fn new(items_a_second: Option<NonZeroU32>) -> Self {
        Self { items_a_second, next_turn: Mutex::new(Instant::now()) }
    }

    /// Small enough that the limit holds over a fraction of a second too.
    pub fn batch(&self) -> usize {
        self.items_a_second.map_or(usize::MAX, |rate| rate.get().div_ceil(20) as usize)
    }

    /// Waits until so many more items may be worked on.
    pub fn admit(&self, items: usize) {
        progress::count("item", items);
        let Some(rate) = self.items_a_second else { return };
        let mut next_turn = self.next_turn.lock().unwrap_or_else(PoisonError::into_inner);
        let turn = Instant::now().max(*next_turn);
        *next_turn = turn + Duration::from_secs(items as u64) / rate.get();
        drop(next_turn);
        std::thread::sleep(turn.saturating_duration_since(Instant::now()));
    }
}
