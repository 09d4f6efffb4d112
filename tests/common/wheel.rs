//! The Python package, built as a wheel and installed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::installed::{PREFIX, make};
use super::{output, project, stdout};

/// The Python of the environment that `make wheel-installed` has put the wheel in.
static PYTHON: LazyLock<PathBuf> = LazyLock::new(|| {
    // Unoptimised, which is soon built. `make test-all` has the real one.
    let wheels = format!("WHEELS={}", PREFIX.join("wheels").display());
    output(make("wheel-installed", &PREFIX).args(["WHEEL_FLAGS=", &wheels]));
    Path::new(stdout(&mut Command::new(project("scripts/python-tools"))).trim()).join("python")
});

pub fn python() -> Command {
    let mut python = Command::new(&*PYTHON);
    python.arg("-BI").env_remove("LD_LIBRARY_PATH");
    python
}
