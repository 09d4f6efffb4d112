//! Lines of input, however an editor or a shell saved them, in bounded memory.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::Path;
use std::rc::Rc;

use encoding_rs_io::DecodeReaderBytes;

use crate::io::output::{Failure, printable, warn};
use crate::io::{input, progress};

/// Input with no line ends must not take all of memory.
const MAX_LINE_BYTES: usize = 16 << 20;
const CHUNK_BYTES: usize = 64 << 10;

pub struct Lines {
    source: Box<dyn Read>,
    name: String,
    /// Lines are any bytes up to an LF, and nothing is guessed.
    is_raw: bool,
    is_utf16: bool,
    line_end: Option<u8>,
    least_in_first_batch: usize,
    is_counted: fn(&[u8]) -> bool,
    /// Whether the last line so far did. It can be asked while the lines are being read.
    pub ends_in_crlf: Rc<Cell<bool>>,
}

impl Lines {
    pub fn open(path: &Path, is_raw: bool) -> Result<Self, Failure> {
        let name = printable(&input::name_of(path).to_string_lossy());
        let source: Box<dyn Read> = match input::claim_stdin(path)? {
            Some(stdin) => {
                if stdin.is_terminal() {
                    progress::end();
                }
                Box::new(stdin)
            }
            None => Box::new(
                File::open(path)
                    .map_err(|error| Failure::Input(format!("cannot read {name}: {error}")))?,
            ),
        };
        let mut source = BufReader::with_capacity(CHUNK_BYTES, source);
        let start = source
            .fill_buf()
            .map_err(|error| Failure::Input(format!("cannot read {name}: {error}")))?;
        let is_utf16 = match start {
            _ if is_raw => false,
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(Failure::Input(format!(
                    "the text is UTF-32; save it as UTF-8 ({name})"
                )));
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0xfe | 0xff] => true,
            _ => false,
        };
        // The decoder waits for three bytes, which a short key from a terminal or a pipe may not have.
        let source: Box<dyn Read> =
            if is_utf16 { Box::new(DecodeReaderBytes::new(source)) } else { Box::new(source) };
        Ok(Self {
            source,
            name,
            is_raw,
            is_utf16,
            line_end: is_raw.then_some(b'\n'),
            least_in_first_batch: 0,
            is_counted: |_| true,
            ends_in_crlf: Rc::default(),
        })
    }

    /// The first batch waits for so many lines that count, so that what is guessed from it does not depend on
    /// how a pipe delivers them.
    pub fn starting_with(self, least_in_first_batch: usize, is_counted: fn(&[u8]) -> bool) -> Self {
        Self { least_in_first_batch, is_counted, ..self }
    }

    /// Passes on whatever each read brings, with the number of its first line: one line from a
    /// terminal, thousands from a file.
    pub fn for_each_batch(
        mut self,
        mut take: impl FnMut(&[&[u8]], usize) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        // The first `known` bytes of the text hold no line end.
        let (mut text, mut known, mut number) = (Vec::new(), 0, 1);
        loop {
            let is_last = self.read_into(&mut text)?;
            if self.line_end.is_none() {
                self.line_end = self.find_line_end(&text, is_last)?;
            }
            let end = self.line_end.unwrap_or(b'\n');
            let ended =
                text[known..].iter().rposition(|&byte| byte == end).map_or(0, |at| known + at + 1);
            let complete = if is_last { text.len() } else { ended };
            let lines: Vec<&[u8]> = text[..complete]
                .split_inclusive(|&byte| byte == end)
                .map(|line| self.trim(line, end))
                .collect();
            let is_early = number == 1
                && lines.iter().filter(|line| (self.is_counted)(line)).count()
                    < self.least_in_first_batch;
            if is_early && !is_last && text.len() <= MAX_LINE_BYTES {
                continue;
            }
            self.ends_in_crlf.set(text[..complete].ends_with(b"\r\n"));
            progress::count_lines(lines.len());
            take(&lines, number)?;
            number += lines.len();
            text.drain(..complete);
            known = if self.line_end.is_some() { text.len() } else { 0 };
            if is_last {
                return Ok(());
            }
            if text.len() > MAX_LINE_BYTES {
                return Err(self.failure("a line is longer than the limit of 16 MiB"));
            }
        }
    }

    /// As `for_each_batch`, with one warning if a key seems to hold more than was meant.
    pub fn for_each_key_batch(
        self,
        mut take: impl FnMut(&[&[u8]]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (name, mut is_watching) = (self.name.clone(), !self.is_raw);
        let is_doubtful = |key: &&[u8]| {
            key.is_empty() || key.trim_ascii().len() < key.len() || key.contains(&b'\r')
        };
        self.for_each_batch(|keys, first| {
            if is_watching && let Some(index) = keys.iter().position(is_doubtful) {
                is_watching = false;
                warn(format_args!("{name}: line {}: an empty line, a CR or a blank at either end is taken as the key or part of it (--raw says that it is meant)", first + index));
            }
            take(keys)
        })
    }

    pub fn failure(&self, cause: &str) -> Failure {
        Failure::Input(format!("{cause} ({})", self.name))
    }

    /// Appends the next read as UTF-8, or as it is, and returns whether that was the end.
    fn read_into(&mut self, text: &mut Vec<u8>) -> Result<bool, Failure> {
        let held = text.len();
        text.resize(held + CHUNK_BYTES, 0);
        let count = loop {
            match self.source.read(&mut text[held..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    return Err(Failure::Input(format!("cannot read {}: {error}", self.name)));
                }
                Ok(count) => break count,
            }
        };
        text.truncate(held + count);
        // The decoder puts this in place of what it cannot read, which would change a key.
        let is_replacement = |three: &[u8]| three == "\u{fffd}".as_bytes();
        if self.is_utf16 && text[held..].windows(3).any(is_replacement) {
            let cause = "the text starts as UTF-16 but is not; for keys of any bytes, give --raw";
            return Err(self.failure(cause));
        }
        Ok(count == 0)
    }

    /// LF, unless a good deal of text has only CRs.
    fn find_line_end(&self, text: &[u8], is_last: bool) -> Result<Option<u8>, Failure> {
        let is_wide = |pattern: fn(&[u8; 2]) -> bool| {
            text.len() >= 8 && text.as_chunks().0.iter().take(4).all(pattern)
        };
        if is_wide(|&[low, high]| low.is_ascii() && low != 0 && high == 0)
            || is_wide(|&[high, low]| low.is_ascii() && low != 0 && high == 0)
        {
            return Err(self.failure("the text looks like UTF-16 with no byte-order mark; save it as UTF-8, or for keys of any bytes give --raw"));
        }
        let is_enough = is_last || text.len() >= CHUNK_BYTES;
        Ok([b'\n', b'\r']
            .into_iter()
            .take(1 + usize::from(is_enough))
            .find(|end| text.contains(end))
            .or(is_enough.then_some(b'\n')))
    }

    fn trim<'a>(&self, line: &'a [u8], end: u8) -> &'a [u8] {
        let line = line.strip_suffix(&[end]).unwrap_or(line);
        if self.is_raw {
            return line;
        }
        // Joined files have a byte-order mark at each joint.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line)
    }
}

/// The whole of a text of at most `most_mib`, with LF after each line.
pub fn read_all(path: &Path, most_mib: usize) -> Result<Vec<u8>, Failure> {
    let (lines, mut text) = (Lines::open(path, false)?, Vec::new());
    let mut too_large =
        Some(lines.failure(&format!("the text is larger than the limit of {most_mib} MiB")));
    lines.for_each_batch(|lines, _| {
        text.try_reserve(lines.iter().map(|line| line.len() + 1).sum())?;
        lines.iter().for_each(|line| text.extend(line.iter().chain(b"\n")));
        too_large.take_if(|_| text.len() > most_mib << 20).map_or(Ok(()), Err)
    })?;
    Ok(text)
}
