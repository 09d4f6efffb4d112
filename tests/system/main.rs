//! The tests of the installed product, beside real programs. `cargo test --test system php::` runs
//! one subject.

#[path = "../common/mod.rs"]
mod common;

mod attach;
mod balancing;
mod c_library;
mod c_suite;
mod clients;
mod cluster;
mod deploys;
mod frameworks;
mod headers;
mod imports;
mod install;
mod java;
mod limits;
mod lua;
mod manual;
mod original;
mod packages;
mod php;
mod platforms;
mod proxies;
mod proxy_logs;
mod python;
mod redis;
mod releases;
mod sessions;
mod swap;
