//! Keeping each link's two items alike. The log and the listings name the links, `schedule` gives
//! them turns within each server's window, and `look` settles one by the rule.

mod intake;
mod look;
pub mod pair;
mod schedule;
pub mod state;

pub use intake::Clearing;
