//! The tests that need no system packages. `cargo test --test quick plan::` runs one subject.

#[path = "../common/mod.rs"]
mod common;

mod buckets;
mod claims;
mod command;
mod day_two;
mod defaults;
mod identify;
mod import;
mod layout;
mod literals;
mod logs;
mod pasted;
mod pictures;
mod placement;
mod plan;
mod replicas;
mod ring;
mod server_file;
mod settings;
mod steps;
mod traffic;
mod warm;
mod zones;
