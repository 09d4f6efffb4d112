//! Files: reading, the cache, watching.

mod cache;
mod file;
mod log;
mod open;
mod watch;

pub use cache::fingerprint;
pub use file::read_file;
pub use log::first_report;
pub use open::{Opened, from_list, open};
pub use watch::Watch;
