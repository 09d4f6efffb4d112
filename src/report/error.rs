//! Why a list was refused.

use std::borrow::Cow;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use crate::report::limits::{MAX_ADDRESS_BYTES, MAX_FILE_BYTES, MAX_POINTS, MAX_SERVERS};
use crate::report::quote::{escape_path, shortened, tail};

/// A cause, with the line and the file where they are known. `{:#}` prints the cause alone.
#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    /// The names that would have done, for an unknown one.
    known: Option<Box<str>>,
    line: Option<usize>,
    path: Option<PathBuf>,
}

/// The cause of an [`Error`]. Text from the input is already escaped and cut short.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The file could not be opened or read.
    #[error("cannot read the server file: {0}")]
    Io(io::Error),
    /// The path names a directory, a device, or a pipe that gives no list.
    #[error("not a server file but {0}")]
    NotAFile(&'static str),
    /// The memory could not be had.
    #[error("not enough memory")]
    OutOfMemory,
    /// The text is over 16 MiB.
    #[error("the file is larger than the limit of {} MiB", MAX_FILE_BYTES >> 20)]
    FileTooLarge,
    /// The server file that was to be written would be over 16 MiB.
    #[error("the result would be larger than a server file's limit of {} MiB, which holds about 3 million points; a plan with no limit on the keys moved thins them out", MAX_FILE_BYTES >> 20)]
    ResultTooLarge,
    /// The list has over 100,000 servers.
    #[error("more than the limit of {MAX_SERVERS} servers")]
    TooManyServers,
    /// The ring would have over 16,777,216 points.
    #[error("the weights ask for more than the limit of {MAX_POINTS} points")]
    TooManyPoints,
    /// An address or a name is over 1,024 bytes.
    #[error("an address or name is longer than the limit of {MAX_ADDRESS_BYTES} bytes")]
    AddressTooLong,
    /// An address does not fit `mcs`. Only `ketama_roll` gives this.
    #[error(
        "address \"{0}\" is longer than the 23 bytes that ketama.h can hold; use ketama_ring.h"
    )]
    AddressTooLongForMcs(String),
    /// The list is empty.
    #[error("No valid server definitions")]
    NoServers,
    /// Every server has weight 0.
    #[error("the ring has no points: every weight is 0")]
    NoPoints,
    /// The text, outside comments, is in no encoding that the reader knows.
    #[error("the text is not UTF-8, nor UTF-16 with a byte-order mark; save the file as UTF-8")]
    Encoding,
    /// An address or a name cannot be one.
    #[error("\"{text}\" is not an address or name: {reason}")]
    #[non_exhaustive]
    BadAddress {
        /// What was given.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// A weight is not a whole number that the dialect takes.
    #[error("weight \"{text}\" {reason}")]
    #[non_exhaustive]
    BadWeight {
        /// What was given.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// This server has no weight, and another has.
    #[error("\"{0}\" has no weight; give one on every line or on none, and start a title with #")]
    MissingWeight(String),
    /// The weights add up to more than a `u64` holds.
    #[error("the total weight is larger than 2^64 - 1")]
    TotalWeightTooLarge,
    /// A line holds something that is no address, weight, name or comment.
    #[error("unexpected \"{0}\"; a line is an address and a weight, and a comment starts with #")]
    UnexpectedText(String),
    /// The last row is a spreadsheet's total.
    #[error("\"{0}\" is the total of the other rows, and no server; delete this line")]
    TotalRow(String),
    /// The text is something else than a list of servers.
    #[error("{0}")]
    NotAList(&'static str),
    /// A file with no directive uses `name=` or another of a server's options.
    #[error(
        "an option such as name= or zone= needs a directive such as \"#ketama dialect=libketama\" before the first server"
    )]
    NameNeedsDirective,
    /// The directive is malformed or repeated.
    #[error(
        "bad directive at \"{0}\"; write one, as #ketama dialect=NAME [hash=NAME] [hash_tag=XY] [key=RULE]"
    )]
    BadDirective(String),
    /// No dialect has this name.
    #[error("unknown dialect \"{0}\"")]
    UnknownDialect(String),
    /// No hash has this name.
    #[error("unknown hash \"{0}\"")]
    UnknownHash(String),
    /// The dialect does not take this option.
    #[error("dialect {dialect} has no {option}= option")]
    #[non_exhaustive]
    UnsupportedOption {
        /// The dialect's name.
        dialect: &'static str,
        /// Such as `hash`, `hash_tag` or `name`.
        option: &'static str,
    },
    /// An option of the directive or of a server has a value that cannot be used.
    #[error("\"{text}\" {reason}")]
    #[non_exhaustive]
    BadOption {
        /// The option and its value.
        text: String,
        /// What is wrong with it.
        reason: Cow<'static, str>,
    },
    /// Two servers have one label, in a dialect that forbids it.
    #[error("two servers have the label \"{0}\", which this dialect forbids")]
    RepeatedLabel(String),
    /// The server to add is in the list already.
    #[error("server \"{0}\" is already in the list")]
    AlreadyListed(String),
    /// The server to remove is not in the list.
    #[error("server \"{0}\" is not in the list")]
    NotListed(String),
    /// The requests are no ground for a plan.
    #[error("cannot plan on this traffic: {0}")]
    UnfitTraffic(String),
    /// No `stable` file can say what this list says.
    #[error("cannot pin this list: {0}")]
    CannotPin(&'static str),
}

impl ErrorKind {
    pub(crate) fn at(self, line: impl Into<Option<usize>>) -> Error {
        Error { kind: self, known: None, line: line.into(), path: None }
    }

    pub(crate) fn among(self, known: String) -> Error {
        Error { known: Some(known.into()), ..self.at(None) }
    }
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        kind.at(None)
    }
}

pub(crate) const CUT_SHORT: &str = "this file is cut short: its last line, \"# ketama-state: end\", is missing; take it again from where it came";

impl Error {
    /// Whether a file lacks its end line, as while it is being written, so that reading it again
    /// may succeed. The kind of such an error is [`ErrorKind::NotAList`].
    pub fn is_cut_short(&self) -> bool {
        matches!(self.kind(), ErrorKind::NotAList(CUT_SHORT))
    }

    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.kind
    }

    /// The line at fault, from 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The file at fault.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn at(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }

    fn cause(&self) -> String {
        match &self.known {
            Some(known) => format!("{}; known: {known}", self.kind),
            None => self.kind.to_string(),
        }
    }

    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { path: Some(path.to_owned()), ..self }
    }

    /// The message in at most `limit` bytes, each part passed through `recode`. The start of the
    /// path is the first thing to go, and the line the last.
    pub(crate) fn message(&self, limit: usize, recode: fn(&str) -> String) -> String {
        const SHORTEST_PATH: usize = 48;
        let path = self.path().map(|path| recode(&escape_path(path)));
        let (lead, path) = match (self.line, path) {
            (None, None) => return shortened(&recode(&self.cause()), limit),
            (Some(line), None) => (format!(" (line {line}"), String::new()),
            (None, Some(path)) => (" (".to_owned(), path),
            (Some(line), Some(path)) => (format!(" (line {line} in "), path),
        };
        let (cause, room) = (recode(&self.cause()), limit - lead.len() - ")".len());
        let cause = shortened(&cause, room - path.len().min(SHORTEST_PATH));
        match room - cause.len() {
            room if path.len() <= room => format!("{cause}{lead}{path})"),
            room => format!("{cause}{lead}...{})", tail(&path, room - "...".len())),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match formatter.alternate() {
            true => formatter.write_str(&self.cause()),
            false => formatter.write_str(&self.message(usize::MAX, str::to_owned)),
        }
    }
}

impl std::error::Error for Error {}
