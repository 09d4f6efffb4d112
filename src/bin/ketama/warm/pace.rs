//! The limit on the rate, and the interrupt that stops the work between two batches.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::io::output::Failure;
use crate::io::progress;

pub struct Pace {
    items_a_second: Option<NonZeroU32>,
    next_turn: Instant,
    interrupt: Arc<AtomicBool>,
    /// The advice for an interrupt at this point.
    pub if_interrupted: &'static str,
}

impl Pace {
    pub fn new(items_a_second: Option<NonZeroU32>) -> Self {
        let if_interrupted =
            "Run the same command again, and switch no client before it says Ready";
        Self {
            items_a_second,
            next_turn: Instant::now(),
            interrupt: Arc::default(),
            if_interrupted,
        }
    }

    /// A second interrupt ends the process at once, which is safe too.
    pub fn catch_interrupts(&self) -> Result<(), Failure> {
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_default(signal, self.interrupt.clone())?;
            flag::register(signal, self.interrupt.clone())?;
        }
        Ok(())
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed)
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
        if self.is_interrupted() {
            return Err(Failure::Input(format!("interrupted. {}.", self.if_interrupted)));
        }
        progress::count("item", items);
        std::thread::sleep(self.next_turn.saturating_duration_since(Instant::now()));
        self.next_turn = Instant::now() + self.time_for(items);
        Ok(())
    }
}
