//! A change's state, as the servers hold it: one small item, the *marker*, for each part on every server.
//!
//! A run writes its marker again every second, over the one that it wrote last. That *heartbeat* has
//! three uses. It shows others that the run is live. It is a *lease*, without which the run writes
//! nothing else there. And a marker that has gone shows a flush, which no log does.

pub mod claim;
pub mod lease;
pub mod marker;
