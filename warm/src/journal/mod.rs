//! What a run that ends in good order leaves for the next: its last marker, and its agreements.
//!
//! It only saves misses. So it is not kept up during a run, and one that is torn, or that is not the
//! last run's, is ignored.

mod earlier;
mod files;
mod record;

pub use files::{load_links, read_record, save, save_record};
pub use record::{Record, directory_name, remembered_prefix};
