//! Turning a server's timestamps into our own time, so that requests to two servers can be ordered.
//!
//! A line was logged before we received it, and a probe's line was logged after we sent the probe.
//! Those two facts bound the difference between the clocks from both sides.

use crate::time::{Span, Time, seconds};

/// Two clocks drift apart by less than one part in this many.
const DRIFT: i64 = 5000;

/// The bounds on our time less the server's, in microseconds.
#[derive(Default)]
pub struct Clock {
    bounds: Option<[i64; 2]>,
    last_probe: Time,
    /// When a line last came whose time did not fit the bounds.
    last_misfit: Option<Time>,
}

fn offset(ours: Time, theirs: u64) -> i64 {
    (ours.as_micros() as i64).wrapping_sub(theirs as i64)
}

impl Clock {
    pub fn note_probe(&mut self, sent: Time, logged: u64, now: Time) {
        let least = offset(sent, logged);
        let most = offset(now, logged);
        let drift = (now - self.last_probe).as_micros() as i64 / DRIFT;
        self.last_probe = now;
        let narrowed = self.bounds.map(|[low, high]| {
            [least.max(low.saturating_sub(drift)), most.min(high.saturating_add(drift))]
        });
        // Bounds that contradict each other show that the server's clock was set.
        let narrowed = narrowed.filter(|[low, high]| low <= high);
        self.bounds = narrowed.or(Some([least, most]));
    }

    /// When a line was logged that has just arrived. The probes show that it was not before `earliest`.
    pub fn span_of(&mut self, logged: u64, earliest: Time, now: Time) -> Span {
        let most = offset(now, logged);
        let time = |offset: i64| Time::from_micros(logged.saturating_add_signed(offset));
        match &mut self.bounds {
            Some([low, high]) if *low <= most && time(*high) >= earliest => {
                *high = most.min(*high);
                Span { earliest: time(*low), latest: time(*high) }
            }
            Some(_) => {
                self.last_misfit = Some(now);
                Span { earliest, latest: now }
            }
            None => Span { earliest, latest: now },
        }
    }

    /// Its lines have no exact times until the next probe.
    pub fn was_just_set(&self, now: Time) -> bool {
        self.last_misfit.is_some_and(|misfit| now < misfit + seconds(1))
    }
}
