//! The PHP extension, built from a copy of `php-ext/` as a user would build it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::installed::{PREFIX, STRICT};
use super::servers::{Daemon, free_address, other_version, server_command};
use super::{output, project, stdout};

/// Returns the installed module. `configure` sets the arguments of `./configure`.
pub fn build(directory: &Path, configure: impl FnOnce(&mut Command) -> &mut Command) -> PathBuf {
    let _ = std::fs::remove_dir_all(directory);
    output(Command::new("cp").arg("-r").arg(project("php-ext")).arg(directory));
    let inside = |program: &Path| {
        let mut command = server_command(program.to_str().unwrap());
        command.current_dir(directory).env_remove("MAKEFLAGS").env_remove("LD_LIBRARY_PATH");
        command
    };
    output(&mut inside("phpize".as_ref()));
    output(configure(&mut inside(&directory.join("configure"))));
    // As system headers, PHP's own are not held to our warnings.
    let php_headers =
        stdout(server_command("php-config").arg("--includes")).replace("-I", "-isystem ");
    let flags = format!("EXTRA_CFLAGS={} {}", STRICT.join(" "), php_headers.trim());
    output(
        inside("make".as_ref())
            .args([&flags, "install"])
            .arg(format!("INSTALL_ROOT={}/root", directory.display())),
    );
    let extensions = stdout(server_command("php-config").arg("--extension-dir"));
    format!("{}/root{}/ketama.so", directory.display(), extensions.trim()).into()
}

pub static BUILD_DIRECTORY: LazyLock<PathBuf> = LazyLock::new(|| PREFIX.join("php-ext"));

pub static MODULE: LazyLock<PathBuf> = LazyLock::new(|| {
    // It is the system's PHP's, even if a test of another version is the first to ask.
    std::thread::spawn(|| build_against_prefix(&BUILD_DIRECTORY)).join().unwrap()
});

pub fn build_against_prefix(directory: &Path) -> PathBuf {
    build(directory, |configure| configure.arg(format!("--with-ketama={}", PREFIX.display())))
}

/// Arguments for a PHP with this module and no other configuration.
pub fn loading(module: &Path) -> [String; 3] {
    ["-n".into(), "-d".into(), format!("extension={}", module.display())]
}

/// Cargo's library path is dropped: the module must find the library by itself.
pub fn php(module: &Path) -> Command {
    let mut php = server_command("php");
    php.args(loading(module)).env_remove("LD_LIBRARY_PATH");
    php
}

/// Arguments for a PHP with php-memcached too, which is loaded after this module or before it.
pub fn loading_with_memcached(is_ketama_first: bool) -> Vec<String> {
    let other = other_version()
        .map(|version| version.join("memcached.so"))
        .filter(|module| module.exists());
    let memcached = other.as_ref().map_or("memcached", |module| module.to_str().unwrap());
    let mut modules = ["igbinary", "msgpack", memcached, MODULE.to_str().unwrap()];
    modules.rotate_right(usize::from(is_ketama_first));
    let settings = modules.map(|module| format!("-dextension={module}"));
    ["-n".to_owned()].into_iter().chain(settings).collect()
}

pub fn php_with_memcached() -> Command {
    let mut php = Command::new("php");
    with_libmemcached(php.args(loading_with_memcached(false)));
    php
}

/// The system's, unless the test is being run again with another.
pub fn with_libmemcached(command: &mut Command) -> &mut Command {
    match other_version() {
        Some(version) => command.env("LD_LIBRARY_PATH", version.join("lib")),
        None => command.env_remove("LD_LIBRARY_PATH"),
    }
}

/// php-fpm with one pool, which logs to the directory's php.log.
pub fn fpm(directory: &Path, arguments: &[String], pool_settings: &str) -> Daemon {
    let (address, root) = (free_address(), directory.display());
    let settings = format!(
        "[global]\nerror_log={root}/fpm.log\n[test]\nlisten={address}\npm=static\nphp_admin_value[error_log]={root}/php.log\n{pool_settings}\n"
    );
    std::fs::write(directory.join("fpm.conf"), settings).unwrap();
    let version =
        stdout(Command::new("php").args(["-r", "echo PHP_MAJOR_VERSION, '.', PHP_MINOR_VERSION;"]));
    let mut fpm = server_command(&format!("php-fpm{version}"));
    fpm.args(arguments).args(["--nodaemonize", "--allow-to-run-as-root", "-y"]);
    Daemon::start(with_libmemcached(fpm.arg(directory.join("fpm.conf"))), address)
}

/// The body of a page. It speaks FastCGI itself, since a process a request is slow.
pub fn fpm_request(fpm: &Daemon, script: &Path, query: &str) -> String {
    let record = |kind: u8, content: &[u8]| {
        [&[1, kind, 0, 1][..], &(content.len() as u16).to_be_bytes(), &[0, 0], content].concat()
    };
    let long = |text: &str| (text.len() as u32 | 1 << 31).to_be_bytes();
    let parameters = [
        ("REQUEST_METHOD", "GET"),
        ("SCRIPT_FILENAME", script.to_str().unwrap()),
        ("QUERY_STRING", query),
    ]
    .map(|(name, value)| {
        [&long(name)[..], &long(value), name.as_bytes(), value.as_bytes()].concat()
    });
    let request = [
        record(1, &[0, 1, 0, 0, 0, 0, 0, 0]),
        record(4, &parameters.concat()),
        record(4, &[]),
        record(5, &[]),
    ];
    let (mut stream, mut answer) = (TcpStream::connect(&fpm.address).unwrap(), Vec::new());
    stream.write_all(&request.concat()).unwrap();
    stream.read_to_end(&mut answer).unwrap();
    let (mut rest, mut page) = (&answer[..], Vec::new());
    while let [_, kind, _, _, high, low, padding, _, tail @ ..] = rest {
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        page.extend(tail[..length].iter().filter(|_| *kind == 6));
        rest = &tail[length + usize::from(*padding)..];
    }
    super::text(&page).split_once("\r\n\r\n").expect("the worker died").1.to_owned()
}
