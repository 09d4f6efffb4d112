//! Making a new ring.

mod edit;
mod pin;
mod planner;

pub use pin::Pinned;
pub use planner::{LoadPlan, Plan, ReplicaPlan};
