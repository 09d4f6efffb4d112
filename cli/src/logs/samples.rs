//! The samples of `ketama identify`: lines of a key, a tab and an address.

use std::collections::HashSet;
use std::path::Path;

use crate::io::input::failure_in;
use crate::io::output::Failure;

pub const MAX_MIB: usize = 256;

type Sample<'a> = (&'a [u8], &'a [u8]);

/// `text` has plain line ends.
pub fn parse<'a>(text: &'a [u8], path: &Path) -> Result<Vec<Sample<'a>>, Failure> {
    let failure = |cause: &str| failure_in(path, cause);
    let mut samples = Vec::new();
    for (number, line) in (1..).zip(text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end)) {
        samples.try_reserve(1)?;
        match line.iter().rposition(|&byte| byte == b'\t') {
            _ if line.contains(&b'\r') => {
                return Err(failure(&format!("line {number} holds a CR; end all lines alike")));
            }
            Some(tab)
                if samples.is_empty()
                    && line[..tab].eq_ignore_ascii_case(b"key")
                    && line[tab + 1..].iter().all(u8::is_ascii_alphabetic) => {}
            Some(tab) => samples.push((&line[..tab], line[tab + 1..].trim_ascii())),
            None if line.is_empty() => {}
            None => {
                return Err(failure(&format!("line {number} is not a key, a tab and an address")));
            }
        }
    }
    if samples.is_empty() { Err(failure("there are no samples")) } else { Ok(samples) }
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
