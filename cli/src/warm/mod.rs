//! The arguments and the wording of `ketama warm`. Its work is done by the crate `ketama-warm`.

pub mod advice;
mod faults;
pub mod hints;
pub mod messages;
pub mod printing;
pub mod rings;
pub mod setup;
