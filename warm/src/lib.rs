//! Moves a live memcached pool's items from one ring to another.
//!
//! [`run`] is the whole of one command. It has no socket, file, thread or clock of its own, and asks
//! a [`Host`] for each: the real one is in `driver`, and the tests have a simulated one.
//! docs/warm.md says what is guaranteed, and docs/architecture.md how the parts fit.

#![forbid(unsafe_code)]

mod change;
#[cfg(feature = "driver")]
pub mod driver;
mod engine;
mod fault;
mod host;
mod marker;
mod notice;
mod options;
mod pool;
mod report;
mod rule;
mod server;
mod side;
mod survey;
mod sync;
mod table;
mod time;
mod usage;
pub mod wire;

pub use change::run;
pub use host::{Broken, Host, Identity, Socket};

pub use fault::Fault;
pub use notice::{Advice, Event, Notice, Origin, Reason, When};
pub use options::{Mode, Options, Part, Scope};
pub use pool::{Homes, MOST_COPIES, Node, Placement, SESSION_PREFIX};
pub use report::{Done, Eviction, PartStatus, PoolStatus, Report, Stage, Traffic, Transfer};
pub use side::{NEW, OLD, Side};
