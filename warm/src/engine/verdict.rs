//! Whether a server's failure casts doubt on what a ring's clients did there.

use crate::server::Server;
use crate::server::doubts::{Period, Verdict};
use crate::side::{OLD, Side};
use crate::time::{LISTENING, Time, tick};
use crate::usage::Usage;

/// What is known of the new ring, beside its requests.
#[derive(Clone, Copy, PartialEq)]
pub enum NewRing {
    /// The operator has never been told that clients may switch.
    NotAllowed,
    /// Copies have been changed unheard, or there is no more time to find out.
    Suspected,
    Allowed,
}

pub fn verdict(
    ring: Side,
    period: Period,
    server: &Server,
    usage: &Usage,
    new_ring: NewRing,
    now: Time,
) -> Verdict {
    let has_listened = server.is_up() && now >= server.log_began() + LISTENING;
    let is_old_ring_heard = usage.last_heard(OLD).is_some_and(|heard| tick(heard) > period.to);
    match new_ring {
        _ if usage.was_in_use_since(ring, period.from) => Verdict::Holds,
        // Its clients may have come back meanwhile, and would then be heard by now.
        _ if ring == OLD && has_listened => Verdict::Excused,
        _ if ring == OLD => Verdict::Undecided,
        NewRing::NotAllowed => Verdict::Excused,
        // Clients may switch at any moment, so only their requests show that they have not.
        _ if has_listened && is_old_ring_heard => Verdict::Excused,
        NewRing::Suspected if has_listened => Verdict::Holds,
        NewRing::Suspected | NewRing::Allowed => Verdict::Undecided,
    }
}
