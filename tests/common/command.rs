//! The `ketama` command, as a process.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::NamedTempFile;

use super::text;

pub fn ketama(subcommand: &str, file: impl AsRef<Path>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ketama"));
    command.arg(subcommand).arg(file.as_ref()).env_remove("KETAMA_QUIET");
    command
}

/// The command, with no arguments yet, with so much address space beside its own code.
pub fn within(kibibytes: u64) -> Command {
    let kibibytes = kibibytes + fs::metadata(env!("CARGO_BIN_EXE_ketama")).unwrap().len() / 1024;
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!(r#"ulimit -v {kibibytes}; exec "$@""#), "sh"]);
    shell.arg(env!("CARGO_BIN_EXE_ketama"));
    shell
}

pub fn file(content: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    file
}

pub fn report(command: &mut Command) -> Value {
    serde_json::from_slice(&command.arg("--json").output().unwrap().stdout).unwrap()
}

pub fn diff(old: impl AsRef<Path>, new: impl AsRef<Path>) -> Value {
    report(ketama("diff", old).arg(new.as_ref()))
}

pub fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!((output.status.code(), text(&output.stdout)), (Some(1), String::new()));
    text(&output.stderr)
}

/// Runs `ketama ARGUMENTS` in a directory, and returns what it prints. It must succeed.
pub fn run_in(directory: impl AsRef<Path>, arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ketama"));
    super::stdout(command.args(arguments.split(' ')).current_dir(directory))
}
