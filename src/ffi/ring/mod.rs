//! `ketama_ring.h`: the Rust interface for C.

// In the order of the header.
mod handle;

mod make;

mod describe;

mod place;

mod space;

mod compare;

mod traffic;

mod watch;
