//! Keeping each link's two items alike. The log and the listings name the links, `schedule` gives
//! them turns within each server's window, and `job` and `act` settle one by the rule.

mod act;
mod intake;
mod job;
pub mod pair;
mod schedule;
pub mod state;

pub use intake::Clearing;
