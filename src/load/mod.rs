//! Files: reading, the cache, watching.

#[allow(unsafe_code)]
mod cache;
mod file;
#[allow(unsafe_code)]
mod fork_safe;
#[allow(unsafe_code)]
mod known;
mod log;
mod open;
#[allow(unsafe_code)]
mod watch;

pub use cache::content_hash;
pub use file::read_file;
pub use fork_safe::ForkSafe;
pub use log::first_report;
pub use open::{Opened, from_list, from_text, open};
pub use watch::Watch;
