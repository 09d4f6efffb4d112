//! The C tests tell the cc crate what to compile for.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let target = std::env::var("TARGET").expect("cargo sets TARGET");
    println!("cargo::rustc-env=KETAMA_TARGET={target}");
}
