//! A libketama file rewritten as a `stable` one.

use super::ServerFile;
use crate::dialect::POINTS_PER_DIGEST;
use crate::{Dialect, Error, ErrorKind, Ring, Server, Share, WarningKind, reader};

const HEADER: [&str; 3] = [
    "#ketama dialect=stable",
    "# Pinned: a weight is a number of digests, four points each.",
    "# Every reader of this file must be libketama 2 or later; the original may place keys elsewhere.",
];

/// A server file in the `stable` dialect, made from another.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pinned {
    /// The new file, with the comments of the old.
    pub text: Vec<u8>,
    /// The fraction of keys that it places elsewhere.
    pub moved: f64,
    /// The greatest ratio of a server's new share to what its old weight asks for.
    pub peak_to_fair: f64,
}

impl ServerFile {
    /// The list with exactly the same placement, in the dialect where a change to one server moves
    /// only that server's keys.
    pub fn pin(&self) -> Result<Pinned, Error> {
        self.pin_with(|ring| {
            Ok(ring
                .point_counts()
                .iter()
                .map(|&points| u64::from(points) / POINTS_PER_DIGEST as u64)
                .collect())
        })
    }

    /// As [`pin`](Self::pin), with the counts adjusted until each share is close to what the
    /// weight asks for. The result is the same on every run.
    pub fn pin_balanced(&self) -> Result<Pinned, Error> {
        self.pin_with(|ring| {
            let mut warnings = ring.warnings().iter();
            match warnings.find(|warning| {
                matches!(
                    warning.kind(),
                    WarningKind::RepeatedAddress(_) | WarningKind::RepeatedLabel(_)
                )
            }) {
                Some(repeat) => {
                    Err(ErrorKind::CannotPin("a repeated address or name cannot be balanced")
                        .at(repeat.line()))
                }
                None => Ok(ring.balanced_digests()),
            }
        })
    }

    fn pin_with(
        &self,
        count_digests: impl Fn(&Ring) -> Result<Vec<u64>, Error>,
    ) -> Result<Pinned, Error> {
        let pin = |old: Ring| {
            if ![Dialect::LIBKETAMA, Dialect::STABLE].contains(&old.dialect()) {
                return Err(ErrorKind::CannotPin(
                    "only the libketama and stable dialects can be pinned",
                )
                .into());
            }
            let text = rewrite(&self.text, &old, &count_digests(&old)?)?;
            let new = Ring::parse(&text)?;
            let shares = old.shares().into_iter().zip(new.shares());
            let shares: Vec<Share> =
                shares.map(|(old, new)| Share { fair: old.fair, ..new }).collect();
            let peak_to_fair = Share::peak_to_fair(&shares);
            Ok(Pinned { text, moved: old.diff(&new).moved(), peak_to_fair })
        };
        pin(self.ring()?).map_err(|error: Error| error.in_file(&self.path))
    }
}

fn rewrite(old_text: &[u8], ring: &Ring, digests: &[u64]) -> Result<Vec<u8>, Error> {
    let mut text = (HEADER.join("\n") + "\n").into_bytes();
    for (number, line) in reader::lines(&reader::decode(old_text)) {
        let on_line = ring.list().servers_on(number);
        let is_ours = HEADER.iter().any(|header| header.as_bytes() == line);
        let mut comment = match reader::parse_line(line) {
            _ if on_line.end == 0 && reader::is_directive(line) => {
                comment_after_directive(line).to_vec()
            }
            Ok(Some(_)) if !on_line.is_empty() => reader::split_comment(line).1.to_vec(),
            Ok(None) if !is_ours => reader::split_comment(line).1.to_vec(),
            Ok(None) => Vec::new(),
            _ => [b"# was: ", line].concat(),
        };
        // Moved to the start of a line, a comment must not turn into a second directive.
        if reader::is_directive(&comment) {
            comment.splice(..0, *b"# ");
        }
        if on_line.is_empty() && (!comment.is_empty() || line.is_empty()) {
            text.append(&mut comment);
            text.push(b'\n');
        }
        for index in on_line {
            let entry =
                entry(&ring.servers()[index], digests[index]).map_err(|kind| kind.at(number))?;
            text.extend_from_slice(entry.as_bytes());
            text.extend((!comment.is_empty()).then_some(b'\t'));
            text.append(&mut comment);
            text.push(b'\n');
        }
    }
    Ok(text)
}

fn comment_after_directive(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii_start();
    let start = line.windows(2).position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#');
    start.map_or(&[], |blank| &line[blank + 1..])
}

fn entry(server: &Server, digests: u64) -> Result<String, ErrorKind> {
    let name = server.name().map(|name| format!("\tname={name}")).unwrap_or_default();
    let entry = format!("{}\t{digests}{name}", server.address());
    // The original allows bytes in an address that a file with a directive cannot hold.
    match reader::parse_line(entry.as_bytes()) {
        Ok(Some(read)) if read.address == server.address() && server.check().is_ok() => Ok(entry),
        _ => Err(ErrorKind::CannotPin("the address holds a character that a stable file cannot")),
    }
}
