//! Logs of requests, and lists of keys, streamed.

mod access;
mod columns;
mod detect;
mod doubt;
pub mod filter;
mod json;
mod layout;
mod memcached;
mod part;
mod record;
pub mod samples;
mod w3c;

use std::collections::BTreeMap;
use std::path::Path;

use ketama::{Ring, Traffic};
use ketama_warm::SESSION_PREFIX;

use crate::args::LogOptions;
use crate::io::input::failure_in;
use crate::io::lines::Lines;
use crate::io::output::{Failure, counted, printable, warn};
use crate::io::progress;
use detect::{Hints, detect};
use filter::{KeyFilter, hashes_ips, named_prefix};
use layout::Layout;
use part::Part;
use record::Record;

const LINES_THAT_DECIDE: usize = 100;

pub struct Log<'a> {
    pub path: &'a Path,
    pub options: &'a LogOptions,
    /// The ring that its keys are for.
    pub ring: &'a Ring,
}

#[derive(Default)]
pub struct Total {
    pub count: u64,
    /// What was counted: requests, or in a dump, items.
    pub unit: &'static str,
    pub layout: &'static str,
    /// What was cut from each key.
    prefix: Vec<u8>,
}

impl Total {
    pub fn whole_key(&self, hashed: &[u8]) -> String {
        String::from_utf8_lossy(&[&self.prefix, hashed].concat()).into_owned()
    }
}

impl Log<'_> {
    /// Passes on each key, whole and as it is hashed, with its number of requests.
    pub fn for_each(
        &self,
        mut take: impl FnMut(&[u8], &[u8], u64) -> Result<(), Failure>,
    ) -> Result<Total, Failure> {
        let (is_raw, failure) = (self.options.raw, |cause: &str| failure_in(self.path, cause));
        let (mut layout, mut total) = (is_raw.then_some(Layout::Raw), 0_u64);
        let mut filter =
            KeyFilter::new(&self.options.prefix, named_prefix(self.ring), hashes_ips(self.ring));
        let mut left_out: BTreeMap<&str, (usize, usize)> = BTreeMap::new();
        let (part, mut whole_targets) = (Part::of(self.ring), 0);
        let leaves_sessions =
            !is_raw && filter.prefix().is_empty() && !may_be_for_sessions(self.ring);
        progress::now("reading keys");
        let lines = Lines::open(self.path, is_raw)?.starting_with(LINES_THAT_DECIDE, is_telling);
        let (ends_in_crlf, mut has_told) = (lines.ends_in_crlf.clone(), false);
        lines.for_each_batch(|lines, first| {
            if first == 1 && lines.first().is_some_and(|line| line.starts_with(b"\x1f\x8b\x08")) {
                return Err(failure(
                    "it is compressed; pipe it through zcat, and give - for its name",
                ));
            }
            let layout = match &layout {
                Some(known) => known,
                None => layout.insert(self.layout_of(lines, ends_in_crlf.get())?),
            };
            let has_prefix = |line: &&[u8]| {
                line.windows(filter.prefix().len().max(1)).any(|it| it == filter.prefix())
            };
            if matches!(layout, Layout::Dump | Layout::Watch)
                || (first == 1 && lines.iter().any(has_prefix))
            {
                filter.require_prefix();
            }
            for (number, &line) in (first..).zip(lines) {
                match layout
                    .read(line)
                    .map_err(|cause| failure(&printable(&format!("line {number} {cause}"))))?
                {
                    Record::Nothing => {}
                    Record::LeftOut(why) => left_out.entry(why).or_insert((0, number)).0 += 1,
                    Record::Key(key, count)
                        if count == total
                            && count > 1
                            && key.trim_ascii().eq_ignore_ascii_case(b"total") =>
                    {
                        left_out.entry("with the total of the others").or_insert((0, number)).0 += 1
                    }
                    Record::Key(key, count) => {
                        if !std::mem::replace(&mut has_told, true) {
                            tell(layout, &key, count);
                        }
                        whole_targets +=
                            usize::from(!layout.reads_requests() && part.would_change(&key));
                        if leaves_sessions && key.starts_with(SESSION_PREFIX.as_bytes()) {
                            left_out.entry("of PHP's sessions").or_insert((0, number)).0 += 1;
                            continue;
                        }
                        let Some(hashed) = filter.hashed(&key) else { continue };
                        total = total
                            .checked_add(count)
                            .ok_or_else(|| failure("the counts add up to more than 2^64 - 1"))?;
                        take(&key, hashed, count)?;
                    }
                }
            }
            Ok(())
        })?;
        for (why, (count, first)) in left_out {
            warn(format_args!(
                "left out {} {why}, the first being line {first}",
                counted(count, "line")
            ));
        }
        if whole_targets > 0 && !is_raw {
            return Err(failure(&format!(
                "the keys include {}, and this pool's proxy hashes a decoded path or one parameter. Give that value's column, or the access log with no --key-field, or --raw to hash them as they are",
                counted(whole_targets, "request target")
            )));
        }
        let prefix = filter.prefix().to_vec();
        filter.finish()?;
        if let Some(doubt) = filter.doubt().filter(|_| !is_raw) {
            return Err(failure(&doubt));
        }
        Ok(Total {
            prefix,
            count: total,
            unit: if layout == Some(Layout::Dump) { "items" } else { "requests" },
            layout: layout.unwrap_or(Layout::Keys).name(),
        })
    }

    fn layout_of(&self, lines: &[&[u8]], ends_in_crlf: bool) -> Result<Layout, Failure> {
        let mut telling = 0;
        let is_early = |line: &&[u8]| {
            telling += usize::from(is_telling(line));
            telling <= LINES_THAT_DECIDE
        };
        let sample: Vec<&[u8]> = lines
            .iter()
            .copied()
            .filter(|line| !line.trim_ascii().is_empty())
            .take_while(is_early)
            .collect();
        let part = &Part::of(self.ring);
        let (key, count) = (self.options.key_field.as_ref(), self.options.count_field.as_ref());
        let hints = Hints { key, count, part, ends_in_crlf };
        let (layout, doubt) =
            detect(&sample, hints).map_err(|cause| failure_in(self.path, &printable(&cause)))?;
        if *part == Part::Unlogged && layout.reads_requests() {
            let cause = "this pool's proxy hashes something that a request line does not hold, such as a header; log that value, and pick its column with --key-field";
            return Err(failure_in(self.path, cause));
        }
        doubt.iter().for_each(|doubt| warn(printable(doubt)));
        Ok(layout)
    }

    /// As `for_each`, with the hashed keys alone, of which there must be some.
    pub fn for_each_request(&self, mut take: impl FnMut(&[u8], u64)) -> Result<Total, Failure> {
        let total = self.for_each(|_, key, count| {
            take(key, count);
            Ok(())
        })?;
        if total.count == 0 {
            return Err(failure_in(self.path, &format!("the log has no {}", total.unit)));
        }
        if total.unit == "items" {
            warn("a dump lists each key once, so this measures stored items, not requests");
        }
        Ok(total)
    }

    pub fn traffic(&self) -> Result<(Traffic, Total), Failure> {
        let mut traffic = Traffic::new(self.ring)?;
        let total = self.for_each_request(|key, count| traffic.add(key, count))?;
        Ok((traffic, total))
    }
}

/// Earlier releases did not mark such a file.
fn may_be_for_sessions(ring: &Ring) -> bool {
    let handlers = ["libmemcached-consistent", "libmemcached", "libmemcached-modula"];
    handlers.iter().any(|name| name.parse().is_ok_and(|handler| ring.fits_sessions(handler)))
}

/// So that a misreading shows at once.
fn tell(layout: &Layout, key: &[u8], count: u64) {
    if !matches!(layout, Layout::Keys | Layout::Raw) {
        let (line, key) = (layout.describe(), String::from_utf8_lossy(key));
        warn(printable(&format!(
            "each line is read as {line}; the first gives the key \"{key:.250}\" and the count {count}"
        )));
    }
}

/// Joined dumps may start with any number of empty ones.
fn is_telling(line: &[u8]) -> bool {
    !line.trim_ascii().is_empty() && !memcached::is_frame(line)
}
