//! Gives the shared library the original's SONAME.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = env::var("TARGET").expect("cargo sets TARGET");

    // Cargo would pass these arguments on to the shared library of any crate that depends on us.
    let is_dependency = option_env!("CARGO_PRIMARY_PACKAGE").is_none();
    if is_dependency || target.contains("apple") {
        return;
    }
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libketama.so.1");
    // Unloading would strand the ring cache on every dlclose.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
