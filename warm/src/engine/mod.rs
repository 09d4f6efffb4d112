//! The loop that serves all connections. It knows nothing of the stages of a change: those set what
//! it is to do, and call `turn` until that is done.

mod heartbeat;
mod keys;
mod progress;
pub mod state;
mod turn;
