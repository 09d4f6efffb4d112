//! The samples of `ketama identify`: lines of a key, a tab and an address.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::output::{Failure, printable, without_line_end};

const MAX_SAMPLE_BYTES: usize = 256 << 20;

fn failure(cause: &str, path: &Path) -> Failure {
    Failure::Input(format!("{cause} ({})", printable(&path.to_string_lossy())))
}

pub fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    read_all(path).map_err(|error| failure(&format!("cannot read the samples: {error}"), path))
}

fn read_all(path: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut text = Vec::new();
    if source.take(MAX_SAMPLE_BYTES as u64 + 1).read_to_end(&mut text)? > MAX_SAMPLE_BYTES {
        return Err(io::Error::other(format!(
            "they are over the limit of {} MiB",
            MAX_SAMPLE_BYTES >> 20
        )));
    }
    Ok(text)
}

type Sample<'a> = (&'a [u8], &'a [u8]);

pub fn parse<'a>(text: &'a [u8], path: &Path) -> Result<Vec<Sample<'a>>, Failure> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = text {
        return Err(failure("the samples are UTF-16; save them as UTF-8", path));
    }
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let mut samples = Vec::new();
    for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
        let line = without_line_end(line).trim_ascii_end();
        match line.iter().rposition(|&byte| byte == b'\t') {
            Some(tab) => samples.push((&line[..tab], line[tab + 1..].trim_ascii())),
            None if line.is_empty() => {}
            None => {
                return Err(failure(
                    &format!("line {number} is not a key, a tab and an address"),
                    path,
                ));
            }
        }
    }
    if samples.is_empty() { Err(failure("there are no samples", path)) } else { Ok(samples) }
}

/// What is amiss in samples of which the best dialect explains only `matches`, if it shows.
pub fn fault_in_layout(samples: &[Sample<'_>], matches: usize) -> Option<&'static str> {
    let is_quoted = |cell: &[u8]| matches!(cell, [b'"', .., b'"'] | [b'\'', .., b'\'']);
    let mostly = |test: &dyn Fn(&Sample<'_>) -> bool| {
        2 * samples.iter().filter(|sample| test(sample)).count() > samples.len()
    };
    let (keys, addresses): (HashSet<&[u8]>, HashSet<&[u8]>) = samples.iter().copied().unzip();
    Some(if mostly(&|(key, address)| is_quoted(key) || is_quoted(address)) {
        "The samples' columns are in quotation marks; save them without."
    } else if matches == 0 && keys.len() < addresses.len() {
        "The samples' columns seem swapped: the key comes first, then the address."
    } else if mostly(&|(key, _)| key.contains(&b'\t')) {
        "The samples have more than two columns; keep the key and the address."
    } else if matches == 0 {
        "The samples name none of the file's servers; spell the addresses alike in both."
    } else if keys.len() < samples.iter().collect::<HashSet<_>>().len() {
        "Some keys are on two servers: the pool changed, or the client keeps copies."
    } else if matches + 1 == samples.len()
        && samples[1..].iter().all(|sample| sample.1 != samples[0].1)
    {
        "If the samples' first line is a title, delete it."
    } else {
        return None;
    })
}
