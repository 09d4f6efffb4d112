//! A server file written again with other servers, keeping its comments and its order.

use crate::list::List;
use crate::report::limits::MAX_FILE_BYTES;
use crate::{Dialect, Error, ErrorKind, Server, reader};

pub const PINNED: [&str; 2] = [
    "# Pinned: a weight is a number of digests, four points each.",
    "# Every reader of this file must be libketama 2 or later; the original may place keys elsewhere.",
];

/// Whether the line is a note that an earlier rewriting put there.
fn is_ours(line: &[u8]) -> bool {
    PINNED.iter().any(|note| note.as_bytes() == line)
}

/// `old` is what `old_text` was read as. `servers` has what stands in for each of its servers, in
/// turn; one that is `None` goes, and its comment stays.
pub fn rewrite(
    old_text: &[u8],
    old: &List,
    dialect: Dialect,
    notes: &[&str],
    mut servers: impl Iterator<Item = Option<Server>>,
) -> Result<Vec<u8>, Error> {
    let mut text = format!("#ketama dialect={dialect}\n").into_bytes();
    notes.iter().for_each(|note| text.extend([note.as_bytes(), b"\n"].concat()));
    for (number, line) in reader::lines(&reader::decode(old_text)) {
        let on_line = old.servers_on(number);
        let mut comment = match reader::parse_line(line) {
            _ if on_line.end == 0 && reader::is_directive(line) => {
                comment_after_directive(line).to_vec()
            }
            Ok(Some(_)) if !on_line.is_empty() => reader::split_comment(line).1.to_vec(),
            Ok(None) if !is_ours(line) => reader::split_comment(line).1.to_vec(),
            Ok(None) => Vec::new(),
            _ => [b"# was: ", line].concat(),
        };
        // Moved to the start of a line, a comment must not turn into a second directive.
        if reader::is_directive(&comment) {
            comment.splice(..0, *b"# ");
        }
        for server in servers.by_ref().take(on_line.len()).flatten() {
            push_line(&mut text, &server, &mut comment).map_err(|kind| kind.at(number))?;
        }
        if !comment.is_empty() || line.is_empty() {
            text.append(&mut comment);
            text.push(b'\n');
        }
    }
    if text.len() > MAX_FILE_BYTES { Err(ErrorKind::ResultTooLarge.into()) } else { Ok(text) }
}

fn comment_after_directive(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii_start();
    let start = line.windows(2).position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#');
    start.map_or(&[], |blank| &line[blank + 1..])
}

/// Takes the comment.
fn push_line(text: &mut Vec<u8>, server: &Server, comment: &mut Vec<u8>) -> Result<(), ErrorKind> {
    text.extend(reader::write_line(server)?.bytes());
    text.extend((!comment.is_empty()).then_some(b'\t'));
    text.append(comment);
    text.push(b'\n');
    Ok(())
}
