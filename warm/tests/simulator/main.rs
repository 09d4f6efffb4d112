//! The engine that ships, in a simulated world that is drawn from one seed.

mod checker;
mod clients;
mod deploy;
mod faults;
mod guarantees;
mod memcached;
mod operator;
mod random;
mod rings;
mod rollbacks;
mod scenarios;
mod simulation;
mod world;
