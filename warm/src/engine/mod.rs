//! The loop that serves all connections. It knows nothing of the stages of a change: those set what
//! it is to do, and call `turn` until that is done.

mod goals;
mod heartbeat;
mod keys;
pub mod state;
mod turn;
