//! What a list is made of: servers, their addresses and points, and the planner's state.

pub mod address;
mod distinct;
pub mod endpoint;
mod points;
mod server;
mod state;

pub use distinct::Addresses;
pub use server::{OPTIONS, Server};
pub use state::State;
