//! Moves a live memcached pool's items from one ring to another.
//!
//! [`run`] is the whole of one command. It has no socket, thread or clock of its own, and asks a
//! [`Host`] for each: the real one is in `driver`, and the tests have a simulated one.
//!
//! Start with `change/stages.rs`, which lists the stages of a change, and `rule.rs`, which says what
//! happens to one key. docs/warm.md says what is guaranteed, and docs/architecture.md how the parts fit.

#![forbid(unsafe_code)]

mod advice;
mod change;
#[cfg(feature = "driver")]
pub mod driver;
mod engine;
mod fault;
mod host;
mod markers;
mod notice;
mod options;
mod phase;
mod pool;
mod report;
pub mod rule;
mod scope;
mod server;
mod side;
mod survey;
mod sync;
mod table;
mod time;
mod usage;
pub mod wire;

pub use advice::advise;
pub use change::stages::run;
pub use fault::Fault;
pub use host::{Broken, Host, Identity, Signal, Socket};
pub use notice::{Advice, Cause, Event, Notice, Origin, Reason, Strays, When};
pub use options::{Mode, Options, Part};
pub use phase::Phase;
pub use pool::{Homes, MOST_COPIES, Node, Placement};
pub use report::{Done, Eviction, Exit, PartStatus, PoolStatus, Report, Traffic, Transfer};
pub use scope::{SESSION_PREFIX, Scope, Unexplained};
pub use side::{NEW, OLD, Side};
