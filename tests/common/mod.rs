//! What the test programs share. Each uses only part of it.

#![allow(dead_code)]

pub mod cache;
pub mod command;
pub mod extension;
pub mod following;
pub mod http;
pub mod installed;
pub mod load;
pub mod naive;
pub mod peers;
pub mod planned;
pub mod servers;
pub mod story;
pub mod web;
pub mod wheel;

use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

pub const RECORDED_DIALECTS: [&str; 24] = [
    "libketama",
    "stable",
    "libmemcached",
    "libmemcached-consistent",
    "libmemcached-modula",
    "twemproxy",
    "twemproxy-modula",
    "spymemcached",
    "xmemcached",
    "sockiopool",
    "dalli",
    "nginx",
    "haproxy",
    "haproxy-3.0",
    "haproxy-addr-port",
    "npm-memcached",
    "predis",
    "predis-ketama",
    "uhashring",
    "hash_ring",
    "pecl-memcache",
    "pecl-memcache-standard",
    "gomemcache",
    "python-memcached",
];

pub fn points(ring: &ketama::Ring) -> naive::Points {
    ring.points().map(|point| (point.position, point.server)).collect()
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

pub fn vector(path: &str) -> PathBuf {
    project("tests/vectors").join(path)
}

/// The `.servers` files of a directory of vectors.
pub fn vector_cases(directory: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(vector(directory)).unwrap().map(|entry| entry.unwrap().path());
    let mut cases: Vec<PathBuf> =
        paths.filter(|path| path.extension().unwrap() == "servers").collect();
    cases.sort();
    assert!(!cases.is_empty());
    cases
}

pub fn rows(path: impl AsRef<Path>) -> Vec<Vec<String>> {
    let text = fs::read_to_string(path).unwrap();
    assert!(!text.is_empty());
    text.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    <sha2::Sha256 as sha2::Digest>::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Runs a command that must succeed.
pub fn output(command: &mut Command) -> Output {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; `make deps` installs the tools"));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{}{}",
        output.status,
        text(&output.stdout),
        text(&output.stderr)
    );
    output
}

pub fn stdout(command: &mut Command) -> String {
    text(&output(command).stdout)
}

/// A file to use as standard input.
pub fn input(bytes: impl AsRef<[u8]>) -> fs::File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file.rewind().unwrap();
    file
}

/// Shows even when the test passes, as `eprintln!` would not.
pub fn announce(line: &str) {
    std::io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}

pub type Pool = Vec<(String, u64)>;

/// Distinct addresses, and weights that are equal, similar or far apart.
pub fn random_pool(random: &mut fastrand::Rng, most: usize, heaviest: u64) -> Pool {
    let (count, spread) = (random.usize(1..=most), random.choice([1, 10, 1000, u64::MAX]).unwrap());
    let server = |i| {
        let port = random.choice([11211, 11212, 80]).unwrap();
        (
            format!("10.{}.{i}.{}:{port}", random.u8(..), random.u8(..)),
            random.u64(1..=spread.min(heaviest)),
        )
    };
    (0..count).map(server).collect()
}

pub fn pool_text(pool: &[(String, u64)]) -> String {
    pool.iter().map(|(address, weight)| format!("{address}\t{weight}\n")).collect()
}

pub fn equal_pool(count: usize) -> Pool {
    (1..=count).map(|i| (format!("10.0.{}.{}:11211", i / 256, i % 256), 100)).collect()
}

pub fn random_keys(random: &mut fastrand::Rng, count: usize) -> Vec<Vec<u8>> {
    let key = |_| {
        let longest = if random.u8(..8) == 0 { 250 } else { 40 };
        (0..random.usize(1..=longest)).map(|_| random.u8(..)).collect()
    };
    (0..count).map(key).collect()
}

/// What `c-tests/copies.c` prints on the original.
pub fn printed_by_copies() -> String {
    "Numpoints in continuum: 3\na:1 (1000000000)\nb:1 (2000000000)\nc:1 (2000000000)\n".repeat(2)
        + "Numpoints in continuum: 0\nContinuum empty\n"
}

/// As PowerShell saves text.
pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// The fenced blocks of one language, without the indentation of their fences.
pub fn blocks(page: &str, language: &str) -> Vec<String> {
    let bodies = page
        .split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    let unindent = |body: &str| {
        let (body, indent) = body.rsplit_once('\n').unwrap();
        body.split('\n')
            .map(|line| format!("{}\n", line.strip_prefix(indent).unwrap_or(line)))
            .collect()
    };
    bodies.map(unindent).collect()
}

pub fn with_sample_files() -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    for name in ["pool.servers", "nutcracker.yml"] {
        fs::copy(project("examples").join(name), directory.path().join(name)).unwrap();
    }
    directory
}

/// A git repository of the project's files as they are now, whether or not they are committed.
pub fn repository() -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    let script = r#"tar -c --exclude=target --exclude=.git . | tar -xC "$0" && cd "$0" && git init -q && git add -A &&
        git -c user.name=test -c user.email=test@example.org commit -qm copy"#;
    output(Command::new("sh").args(["-c", script]).arg(copy.path()).current_dir(project("")));
    copy
}
