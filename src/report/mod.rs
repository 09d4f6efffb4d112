//! What the library says, and the limits past which it says no.

pub mod error;
pub mod limits;
pub mod password;
pub mod quote;
pub mod warning;
