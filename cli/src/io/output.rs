//! What the subcommands share in how they speak and how they end.

use std::collections::TryReserveError;
use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use ketama::{ErrorKind, Ring, Server};
use serde::Serialize;

#[derive(Clone, Copy)]
pub enum Status {
    Success = 0,
    Failure = 1,
    /// As clap ends on bad usage.
    Usage = 2,
    Doubtful = 3,
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    List(#[from] ketama::Error),
    #[error("cannot write: {0}")]
    Output(#[from] io::Error),
    #[error("{0}")]
    Input(String),
}

impl From<TryReserveError> for Failure {
    fn from(_: TryReserveError) -> Self {
        Self::List(ErrorKind::OutOfMemory.into())
    }
}

pub type Outcome = Result<Status, Failure>;

/// For a command whose status is its answer, which must survive `| head`.
pub fn with_verdict(status: Status, printed: Result<(), Failure>, out: &mut impl Write) -> Outcome {
    match printed.and_then(|()| Ok(out.flush()?)) {
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            std::process::exit(status as i32)
        }
        printed => printed.map(|()| status),
    }
}

/// Unlike `eprintln!`, does not panic if standard error is closed.
pub fn say(line: impl Display) {
    crate::io::progress::make_way(|| {
        let _ = writeln!(io::stderr(), "{line}");
    });
}

fn is_quiet() -> bool {
    std::env::var_os("KETAMA_QUIET").is_some_and(|value| value == "1")
}

pub fn warn(message: impl Display) {
    if !is_quiet() {
        say(format_args!("ketama: {message}"));
    }
}

pub fn say_warnings(ring: &Ring, path: &Path) {
    ring.warning_report(path).into_iter().filter(|_| !is_quiet()).for_each(say);
}

pub fn json(out: &mut impl Write, report: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, report)?;
    writeln!(out)
}

/// Never rounds something to nothing.
pub fn percent(fraction: f64) -> String {
    if fraction > 0.0 && fraction < 0.00005 {
        "<0.01%".to_owned()
    } else {
        format!("{:.2}%", 100.0 * fraction)
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Text that a terminal or an XML parser will only show.
pub fn printable(text: &str) -> String {
    let is_unsafe =
        |character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}');
    text.chars()
        .map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// The exact address, unless it holds a password.
pub fn address_to_print(server: &Server) -> &[u8] {
    let shown = server.shown_address();
    if shown == server.address() { server.address_bytes() } else { shown.as_bytes() }
}

/// For a command that the user may paste.
pub fn shell_word(word: &std::ffi::OsStr) -> String {
    let word = printable(&word.to_string_lossy());
    let is_plain = !word.is_empty()
        && word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:+=,".contains(c));
    if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// Aligns the first column left and the others right.
pub fn table<const N: usize>(
    out: &mut impl Write,
    header: [&str; N],
    rows: Vec<[String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> = [header.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in rows {
        let mut line = format!("{:1$}", row[0], widths[0]);
        line.extend(
            row.iter().zip(widths).skip(1).map(|(cell, width)| format!("  {cell:>width$}")),
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", printable(&String::from_utf8_lossy(text)))
}
