//! The Python package, built as a wheel and installed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::installed::{PREFIX, make};
use super::{output, project, stdout};

/// The Python of the environment that `make wheel-installed` has put the wheel in.
static PYTHON: LazyLock<PathBuf> = LazyLock::new(|| {
    output(&mut make("wheel-installed", &PREFIX));
    Path::new(stdout(&mut Command::new(project("scripts/python-tools"))).trim()).join("python")
});

pub fn python() -> Command {
    let mut python = Command::new(&*PYTHON);
    python.arg("-BI").env_remove("LD_LIBRARY_PATH");
    python
}
