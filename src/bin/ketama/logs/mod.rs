//! Logs of requests, and lists of keys: a key a line, `key<TAB>count`, the output of `uniq -c`, or
//! memcached's `lru_crawler metadump`.

pub mod samples;

use std::borrow::Cow;
use std::path::Path;

use ketama::{Ring, Traffic};
use percent_encoding::percent_decode;

use crate::io::input::failure_in;
use crate::io::lines::Lines;
use crate::io::output::{Failure, warn};
use crate::io::progress;

const LINES_THAT_DECIDE: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Metadump,
    KeyAndCount,
    CountAndKey,
    Keys,
    Raw,
}

impl Format {
    /// A key may itself start with a number and a blank, so the first lines must all agree on that.
    fn of(lines: &[&[u8]]) -> Option<Self> {
        let first = lines.iter().find(|line| !line.trim_ascii().is_empty())?;
        let is_counted = |line: &&[u8]| line.is_empty() || Self::CountAndKey.parse(line).is_some();
        Some(match first {
            _ if Self::Metadump.parse(first).is_some() => Self::Metadump,
            _ if lines.iter().take(LINES_THAT_DECIDE).all(is_counted)
                || (first.starts_with(b"  ") && is_counted(first)) =>
            {
                Self::CountAndKey
            }
            _ if first.contains(&b'\t') => Self::KeyAndCount,
            _ => Self::Keys,
        })
    }

    fn parse(self, line: &[u8]) -> Option<(Cow<'_, [u8]>, u64)> {
        let count = |digits: &[u8]| str::from_utf8(digits.trim_ascii()).ok()?.parse().ok();
        match self {
            Self::Metadump => {
                let mut fields = line.strip_prefix(b"key=")?.split(|&byte| byte == b' ');
                let key = percent_decode(fields.next()?).into();
                fields.next()?.starts_with(b"exp=").then_some((key, 1))
            }
            Self::KeyAndCount => {
                let tab = line.iter().rposition(|&byte| byte == b'\t')?;
                Some((line[..tab].into(), count(&line[tab + 1..])?))
            }
            Self::CountAndKey => {
                let line = line.trim_ascii_start();
                let blank = line.iter().position(|&byte| byte == b' ')?;
                Some((line[blank + 1..].into(), count(&line[..blank])?))
            }
            Self::Keys
                if line.contains(&b'\t') || line.contains(&b'\r') || line.trim_ascii() != line =>
            {
                None
            }
            Self::Keys | Self::Raw => Some((line.into(), 1)),
        }
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Metadump => "a line of a metadump",
            Self::KeyAndCount => "a key, a tab and a whole number",
            Self::CountAndKey => "a count, a blank and a key",
            Self::Keys | Self::Raw => "a key with no tab, CR or outer blank",
        }
    }
}

/// As in a CSV export, whose first line may be a title.
fn all_end_in_a_count(lines: &[&[u8]]) -> bool {
    let ends_in_count = |line: &&[u8]| {
        let digits = line.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        digits > 0 && matches!(line[..line.len() - digits], [.., b',' | b';' | b' '])
    };
    let mut lines = lines.iter().take(LINES_THAT_DECIDE).skip(1).filter(|line| !line.is_empty());
    lines.next().is_some_and(ends_in_count) && lines.all(ends_in_count)
}

/// Passes on each key with its number of requests, and returns their sum.
pub fn for_each(
    path: &Path,
    is_raw: bool,
    mut take: impl FnMut(&[u8], u64) -> Result<(), Failure>,
) -> Result<u64, Failure> {
    let (mut format, mut total) = (is_raw.then_some(Format::Raw), 0_u64);
    progress::now("reading keys");
    Lines::open(path, is_raw)?.starting_with(LINES_THAT_DECIDE).for_each_batch(|lines, first| {
        if format.is_none() {
            format = Format::of(lines);
            if format == Some(Format::Keys) && all_end_in_a_count(lines) {
                warn("each line is taken as one request for a key; if the number that ends it is a count, put a tab before it (--raw says that it is not)");
            }
        }
        let Some(format) = format else { return Ok(()) };
        for (number, &line) in (first..).zip(lines) {
            let is_title = number == 1 && format == Format::KeyAndCount && line.to_ascii_lowercase().starts_with(b"key\t");
            match format.parse(line) {
                _ if !is_raw && line.trim_ascii().is_empty() => {}
                Some((key, count)) => {
                    total = total.checked_add(count).ok_or_else(|| failure_in(path, "the counts add up to more than 2^64 - 1"))?;
                    take(&key, count)?;
                }
                None if is_title || (format == Format::Metadump && line == b"END") => {}
                None => return Err(failure_in(path, &format!("line {number} is not {}, as the start of the text has it; --raw takes each line for a key", format.describe()))),
            }
        }
        Ok(())
    })?;
    Ok(total)
}

/// As `for_each`, for a log, which must have requests.
pub fn for_each_request(
    path: &Path,
    is_raw: bool,
    mut take: impl FnMut(&[u8], u64),
) -> Result<u64, Failure> {
    let total = for_each(path, is_raw, |key, count| {
        take(key, count);
        Ok(())
    })?;
    if total == 0 { Err(failure_in(path, "the log has no requests")) } else { Ok(total) }
}

pub fn traffic(ring: &Ring, path: &Path, is_raw: bool) -> Result<Traffic, Failure> {
    let mut traffic = Traffic::new(ring)?;
    for_each_request(path, is_raw, |key, count| traffic.add(key, count))?;
    Ok(traffic)
}
