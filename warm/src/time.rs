//! Time since the run began, by a clock that never jumps.

use std::time::Duration;

pub type Time = Duration;

/// A time in hundredths of a second, small enough to keep for each key. 0 is before the run.
pub type Tick = u32;

pub fn tick(time: Time) -> Tick {
    time.as_secs() as Tick * 100 + time.subsec_millis() / 10 + 1
}

/// The time from the end of a tick until `now`.
pub fn age(then: Tick, now: Time) -> Duration {
    now.saturating_sub(millis(10 * u64::from(then)))
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// When something happened on a server, as closely as we can tell.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub earliest: Time,
    pub latest: Time,
}

/// How long we listen to a log before we say that a ring is not heard in it.
pub const LISTENING: Duration = seconds(2);
