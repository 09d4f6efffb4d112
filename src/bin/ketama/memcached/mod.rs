//! Talking to memcached, for `ketama warm`. No other part of the project opens a socket.

pub mod connection;
pub mod log;
pub mod memory;
pub mod meta;
pub mod server;
