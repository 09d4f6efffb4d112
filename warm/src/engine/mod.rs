//! The loop that serves all connections. It knows nothing of the order of a change's stages: those
//! set what it is to do, and call `turn` until that is done.

mod listings;
mod logs;
mod reporter;
mod review;
mod settle;
pub mod state;
mod turn;
mod verdict;
