//! Consistent hashing that places keys exactly as libketama does, or as libmemcached, twemproxy
//! and other clients do.
//!
//! ```
//! use ketama::Ring;
//!
//! let ring = Ring::new([("10.0.0.1:11211", 600), ("10.0.0.2:11211", 300)])?;
//! let server = &ring.servers()[ring.lookup("user:42")];
//! println!("user:42 lives on {}", server.address());
//!
//! let grown = ring.with_server(("10.0.0.3:11211", 300))?;
//! println!("a third server moves {:.0}% of the keys", 100.0 * ring.diff(&grown).moved());
//! # Ok::<(), ketama::Error>(())
//! ```
//!
//! Start at [`Ring`]. [`Dialect`] chooses whose placement to follow, and [`ServerFile`] examines
//! server files and [plans](ServerFile::plan) changes to them.

#![warn(missing_docs)]
#![deny(unsafe_code)]

mod dialect;
#[allow(unsafe_code)]
mod ffi;
mod hash;
mod list;
mod load;
mod measure;
mod memory;
mod plan;
mod reader;
mod report;
mod ring;

pub use dialect::Dialect;
pub use hash::ringless::{jump_bucket, redis_slot};
pub use list::Server;
pub use list::endpoint::Endpoint;
pub use load::Watch;
pub use measure::{
    Agreement, Change, Copies, Diff, HotKey, Identification, Mending, OriginalReading, Rival,
    ServerFile, Traffic, Transfer,
};
pub use plan::{LoadPlan, Pinned, Plan, ReplicaPlan};
pub use report::error::{Error, ErrorKind};
pub use report::password::hide_password;
pub use report::warning::{Warning, WarningKind};
pub use ring::{Point, Range, Replicas, Ring, Share};

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Manual;
