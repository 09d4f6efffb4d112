//! Questions about rings and files: what a change costs, and what a file or a client is doing.

mod audit;
mod diff;
mod file;
mod identify;
mod traffic;

pub use audit::{Mending, OriginalReading};
pub use diff::{Change, Diff, Transfer};
pub use file::ServerFile;
pub use identify::{Agreement, Identification, Rival};
pub use traffic::{HotKey, Traffic};
