//! How the original reads a file, and what correcting its lines would move.

use std::collections::HashSet;

use super::file::ServerFile;
use crate::dialect::List;
use crate::list::Server;
use crate::reader;
use crate::reader::original;
use crate::report::error::{Error, ErrorKind};
use crate::report::warning::WarningKind;
use crate::ring::Ring;

/// What the original libketama does with a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OriginalReading {
    /// It places every key as this library does.
    Same,
    /// It loads the file, but places keys elsewhere or cuts an address short; or this library
    /// refuses the file.
    Different,
    /// It refuses the file, or crashes on its text or its size.
    Fails,
    /// Memory ran out before that could be told.
    Unknown,
}

/// The effect of correcting misread lines and deleting repeated addresses.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Mending {
    /// The fraction of keys that would move.
    pub moved: f64,
    /// Lines with a warning but no one right correction, such as a weight of `2G`. They are
    /// counted as unchanged.
    pub unclear_lines: Vec<usize>,
}

impl ServerFile {
    /// Whether the file can be shared with programs that still run the original library.
    pub fn original_reading(&self) -> OriginalReading {
        let Some(loaded) = original::load(&self.text) else {
            return OriginalReading::Fails;
        };
        let compare = || {
            if original::overflows(Ring::count_points_of(&loaded.list)?) {
                return Ok(OriginalReading::Fails);
            }
            let theirs = Ring::build(loaded.list)?;
            let differs = theirs.servers().iter().any(original::cuts_address)
                || theirs.diff(&self.ring()?).moved() > 0.0;
            Ok::<_, Error>(if differs { OriginalReading::Different } else { OriginalReading::Same })
        };
        compare().unwrap_or_else(|error| match error.kind() {
            ErrorKind::OutOfMemory => OriginalReading::Unknown,
            _ => OriginalReading::Different,
        })
    }

    /// Whether the original may place this file's keys otherwise where it runs on 32-bit x86. There it
    /// counts each server's points with the x87's longer fractions, and adds weights in 32 bits.
    ///
    /// ```
    /// let equal = |count| (0..count).map(|host| format!("host{host}:11211 100\n")).collect::<String>();
    /// assert!(ketama::ServerFile::new("pool", equal(61)).may_differ_on_32_bit_x86());
    /// assert!(!ketama::ServerFile::new("pool", equal(60)).may_differ_on_32_bit_x86());
    /// ```
    pub fn may_differ_on_32_bit_x86(&self) -> bool {
        original::load(&self.text)
            .is_some_and(|loaded| original::counts_otherwise_on_x87(&loaded.list))
    }

    /// What correcting the lines that have warnings would move.
    pub fn mending(&self) -> Result<Mending, Error> {
        let ring = self.ring()?;
        let (mut misread, mut repeated, mut unclear_lines) =
            (HashSet::new(), HashSet::new(), Vec::new());
        for warning in ring.warnings() {
            match warning.kind() {
                kind if kind.is_misreading() => misread.extend(warning.line()),
                WarningKind::RepeatedAddress(_) => repeated.extend(warning.line()),
                _ => unclear_lines.extend(warning.line()),
            }
        }
        let mut servers = Vec::new();
        let text = reader::decode(&self.text);
        for (number, line) in reader::lines(&text) {
            if repeated.contains(&number) {
                continue;
            }
            if misread.contains(&number) {
                if let Some(meant) = meant_by(line) {
                    servers.extend(meant);
                    continue;
                }
                unclear_lines.push(number);
            }
            servers.extend_from_slice(&ring.servers()[ring.list().servers_on(number)]);
        }
        unclear_lines.sort_unstable();
        unclear_lines.dedup();
        let corrected = Ring::build(List::new(ring.dialect(), servers))
            .map_err(|error| error.in_file(&self.path))?;
        Ok(Mending { moved: ring.diff(&corrected).moved(), unclear_lines })
    }
}

/// The server that a misread line plainly means, or that it means none; `None` if it is not plain.
fn meant_by(line: &[u8]) -> Option<Option<Server>> {
    if matches!(reader::parse_line(line), Ok(None)) {
        return Some(None);
    }
    let content = str::from_utf8(reader::split_comment(line).0).ok()?;
    let (address, weight) = match content.split_whitespace().collect::<Vec<_>>()[..] {
        [address, weight] => (address, weight),
        // A third column that is a number may be the weight, after a port.
        [address, weight, note] if note.starts_with(char::is_alphabetic) => (address, weight),
        _ => return None,
    };
    let is_in_thousands = weight.split(',').skip(1).all(|group| group.len() == 3);
    let weight = weight
        .replace(',', "")
        .parse::<i64>()
        .ok()
        .filter(|&weight| weight > 0 && is_in_thousands)?;
    let corrected = format!("{address} {weight}");
    let entry = reader::parse_line(corrected.as_bytes()).ok()??;
    let server = Server::new(entry.address, weight as u64);
    server.check().ok().map(|()| Some(server))
}
