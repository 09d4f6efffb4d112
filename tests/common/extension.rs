//! The PHP extension, built from a copy of `php-ext/` as a user would build it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::installed::{PREFIX, STRICT};
use super::{output, project, stdout};

/// Returns the installed module. `configure` sets the arguments of `./configure`.
pub fn build(directory: &Path, configure: impl FnOnce(&mut Command) -> &mut Command) -> PathBuf {
    let _ = std::fs::remove_dir_all(directory);
    output(Command::new("cp").arg("-r").arg(project("php-ext")).arg(directory));
    let inside = |program: &Path| {
        let mut command = Command::new(program);
        command.current_dir(directory).env_remove("MAKEFLAGS").env_remove("LD_LIBRARY_PATH");
        command
    };
    output(&mut inside("phpize".as_ref()));
    output(configure(&mut inside(&directory.join("configure"))));
    // As system headers, PHP's own are not held to our warnings.
    let php_headers =
        stdout(Command::new("php-config").arg("--includes")).replace("-I", "-isystem ");
    let flags = format!("EXTRA_CFLAGS={} {}", STRICT.join(" "), php_headers.trim());
    output(
        inside("make".as_ref())
            .args([&flags, "install"])
            .arg(format!("INSTALL_ROOT={}/root", directory.display())),
    );
    let extensions = stdout(Command::new("php-config").arg("--extension-dir"));
    format!("{}/root{}/ketama.so", directory.display(), extensions.trim()).into()
}

pub static BUILD_DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| PREFIX.join("php-ext"));

pub static MODULE: LazyLock<PathBuf> = LazyLock::new(|| {
    build(&BUILD_DIRECTORY, |configure| {
        configure.arg(format!("--with-ketama={}", PREFIX.display()))
    })
});

/// Arguments for a PHP with this module and no other configuration.
pub fn loading(module: &Path) -> [String; 3] {
    ["-n".into(), "-d".into(), format!("extension={}", module.display())]
}

/// Cargo's library path is dropped: the module must find the library by itself.
pub fn php(module: &Path) -> Command {
    let mut php = Command::new("php");
    php.args(loading(module)).env_remove("LD_LIBRARY_PATH");
    php
}
