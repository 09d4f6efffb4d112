//! Deciding: what a change costs, what to change to, and what a file or a client is doing.

mod audit;
mod balance;
mod diff;
mod file;
mod identify;
mod pin;
mod planner;
mod rewrite;
mod traffic;

pub use audit::{Mending, OriginalReading};
pub use diff::{Change, Diff, Transfer};
pub use file::ServerFile;
pub use identify::{Agreement, Identification, Rival};
pub use pin::Pinned;
pub use planner::{LoadPlan, Plan};
pub use traffic::{HotKey, Traffic};
