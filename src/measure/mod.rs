//! Questions about rings and files: what a change costs, and what a file or a client is doing.

mod audit;
mod copies;
mod diff;
mod file;
mod identify;
mod traffic;

pub use audit::{Mending, OriginalReading};
pub(crate) use copies::fair_copies;
pub use diff::{Change, Copies, Diff, Transfer};
pub use file::ServerFile;
pub use identify::{Agreement, Identification, Rival};
pub(crate) use traffic::Spot;
pub use traffic::{HotKey, Traffic};
