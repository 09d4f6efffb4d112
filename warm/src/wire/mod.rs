//! memcached's text protocol: requests to bytes, and bytes to replies, log lines and listings.

pub(crate) mod counters;
mod lines;
pub mod reply;
pub(crate) mod request;

pub(crate) use lines::number;
pub use lines::{Access, Listed, LogLine, listed, listed_key, log_line};

pub(crate) type Version = [u32; 3];

/// Before it, a conditional delete compares the CAS value with zero.
pub(crate) const OLDEST: Version = [1, 6, 13];
