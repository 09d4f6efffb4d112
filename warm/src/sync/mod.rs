//! Keeping each link's two items alike.
//!
//! The logs and the listings name the links (`intake`), and `schedule` gives them turns. A *job*
//! then reads both items (`job`), works out what has happened to each (`evidence`), asks the rule
//! (`choice`), and sends the writes (`writes`).

mod choice;
pub mod context;
mod evidence;
pub mod intake;
mod job;
mod mirror_rule;
mod mirrors;
pub mod pair;
mod questions;
mod schedule;
pub mod state;
mod writes;
