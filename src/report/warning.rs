//! What is doubtful in a list that loads.

use std::fmt;
use std::path::Path;

use crate::report::quote::escape_path;

/// Something the list's author should look at. It does not change placement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub(crate) kind: WarningKind,
    pub(crate) line: Option<usize>,
}

/// The subject of a [`Warning`]. Text from the input is already escaped and cut short.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WarningKind {
    /// The original libketama takes another weight from this line than it seems to hold.
    #[non_exhaustive]
    MisreadWeight {
        /// The line from its weight on.
        written: String,
        /// The weight in use.
        used: u64,
    },
    /// The original libketama finds a server here that the line does not seem to name.
    #[non_exhaustive]
    MisreadAddress {
        /// The address in use.
        address: String,
        /// The weight in use.
        used: u64,
    },
    /// The original libketama passes over this line.
    SkippedLine,
    /// A comment looks like a directive, but is misspelt or follows a server.
    IgnoredDirective,
    /// An earlier server has this address.
    RepeatedAddress(String),
    /// An earlier server at another address is hashed with this label, and takes the same points.
    RepeatedLabel(String),
    /// The line reads as a server, but was probably meant otherwise.
    #[non_exhaustive]
    DoubtfulServer {
        /// The address in use.
        address: String,
        /// What casts the doubt.
        reason: &'static str,
    },
    /// The line is in another program's syntax, and does not mean here what it means there.
    #[non_exhaustive]
    Pasted {
        /// What is amiss.
        reason: &'static str,
        /// What would place keys as that program does, if one line will do.
        line_to_write: Option<String>,
    },
    /// The server at this address is too light to get a point.
    NoPoints(String),
    /// In a planned file, the server at this address has a weight that its points were not planned for.
    Unplanned(String),
    /// In a planned file, an earlier line has this address and points too.
    PlannedTwice(String),
    /// The original libketama would load this planned file, and place its keys elsewhere.
    OriginalWouldLoad,
    /// In a planned file, points follow the line that marks the end, so a lost tail would not show.
    PointsAfterEnd,
}

impl Warning {
    /// What is doubtful.
    pub fn kind(&self) -> &WarningKind {
        &self.kind
    }

    /// The line, from 1, if the list came from text.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// The message, led by the name of the file.
    pub fn in_file(&self, path: &Path) -> String {
        format!("{}: {self}", escape_path(path))
    }
}

impl WarningKind {
    pub(crate) fn at(self, line: impl Into<Option<usize>>) -> Warning {
        Warning { kind: self, line: line.into() }
    }

    pub(crate) fn is_misreading(&self) -> bool {
        matches!(self, Self::MisreadWeight { .. } | Self::MisreadAddress { .. } | Self::SkippedLine)
    }
}

impl fmt::Display for WarningKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const OR_CORRECT: &str = "to keep today's placement, or correct the line, which moves keys";
        match self {
            Self::MisreadWeight { written, used } => write!(
                f,
                "\"{written}\" is read as weight {used}, as the original libketama reads it; \
                 write {used} and a newline {OR_CORRECT} (a weight is read in full only with a newline straight \
                 after its digits: no unit, blank or comment){}",
                ["name=", "zone=", "id="].iter().find(|option| written.contains(*option)).map_or(String::new(), |option| {
                    format!("; {option} is ignored, as it needs a directive such as \"#ketama dialect=libketama\"")
                })
            ),
            Self::MisreadAddress { address, used } => write!(
                f,
                "this line is read as server \"{address}\" with weight {used}, as the original \
                 libketama reads it, which is not what it seems to say; leave it {OR_CORRECT}"
            ),
            Self::SkippedLine => {
                write!(
                    f,
                    "this line is skipped, as the original libketama skips it; delete it {OR_CORRECT}"
                )
            }
            Self::IgnoredDirective => f.write_str(
                "this is only a comment; a directive reads \"#ketama dialect=NAME\" and comes \
                 before the first server",
            ),
            Self::RepeatedAddress(address) => write!(f, "\"{address}\" is listed more than once"),
            Self::RepeatedLabel(label) => {
                write!(
                    f,
                    "an earlier server is also hashed as \"{label}\", so one hides the other's points"
                )
            }
            Self::DoubtfulServer { address, reason } => {
                write!(f, "\"{address}\" is taken for a server, but {reason}")
            }
            Self::Pasted { reason, line_to_write: None } => f.write_str(reason),
            Self::Pasted { reason, line_to_write: Some(line) } => {
                write!(f, "{reason}; to agree with the client write \"{line}\", which moves keys")
            }
            Self::Unplanned(address) => write!(
                f,
                "the weight of \"{address}\" has no effect until you run `ketama plan` on this file"
            ),
Self::PlannedTwice(address) => write!(f, "\"{address}\" is listed twice with points; if both sides of a merge conflict were kept, keep one side whole and plan the other's change again"),
            Self::OriginalWouldLoad => f.write_str(
                "the original libketama would load this file and misplace its keys; `ketama plan` puts back the indented comment that stops it",
            ),
            Self::PointsAfterEnd => f.write_str(
                "this server comes after \"# ketama-state: end\", as in a sorted file, so it cannot be told whether the file was cut short; make sure that no server is missing, and move that line to the end",
            ),
            Self::NoPoints(address) => {
                write!(f, "\"{address}\" is too light to get a point, so it gets no keys")
            }
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.kind),
            None => self.kind.fmt(f),
        }
    }
}
