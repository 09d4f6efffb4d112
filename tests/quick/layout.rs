//! The source keeps to the layout in docs/architecture.md.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::project;

/// Each may use only those before it.
const ROOMS: [&str; 10] =
    ["hash", "report", "list", "dialect", "reader", "ring", "load", "measure", "plan", "ffi"];

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn a_room_imports_only_from_earlier_rooms_and_never_through_the_root() {
    for (place, room) in ROOMS.into_iter().enumerate() {
        let allowed = &ROOMS[if room == "report" { place } else { 0 }..=place];
        for path in sources(&project("src").join(room)) {
            let source = fs::read_to_string(&path).unwrap();
            let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
            for used in code.flat_map(|line| line.split("crate::").skip(1)) {
                let module = used.split(|c: char| !c.is_alphanumeric()).next().unwrap();
                assert!(allowed.contains(&module), "{path:?} uses crate::{used}");
            }
        }
    }
}
