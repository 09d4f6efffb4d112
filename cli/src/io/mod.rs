//! Input, output and progress.

pub mod allocator;
pub mod destination;
pub mod input;
pub mod lines;
pub mod output;
pub mod progress;
mod replace;
