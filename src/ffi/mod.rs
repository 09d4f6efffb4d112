//! The C shell: `types.rs` with `ketama.rs` is one header and `ring/` the other. Their doc comments
//! are written for C readers.
//!
//! Every export takes NULL for any pointer, and otherwise trusts a pointer to be what its header
//! says. That contract is the reason for each `unsafe` block that gives no other.

#![allow(non_camel_case_types)]

mod boundary;
mod handle;
mod ketama;
mod points;
mod ring;
mod startup;
mod stderr;
mod types;
