//! Moving a live pool's items from one ring to another. docs/warm.md says what is guaranteed.
//!
//! A run surveys every server and checks that the old ring fits what it finds. Only then does it
//! write: one mover for each server that gives keys away, with a ledger of what it has copied.

mod fit;
mod guards;
mod journal;
mod ledger;
mod mover;
mod pace;
pub mod pass;
pub mod pool;
pub mod report;
mod rules;
mod survey;
