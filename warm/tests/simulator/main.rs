//! The engine that ships, in a simulated world that is drawn from one seed.

mod checker;
mod faults;
mod memcached;
mod operator;
mod random;
mod rings;
mod scenarios;
mod simulation;
mod world;
