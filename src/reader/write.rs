//! A server file written again with other servers, keeping its comments and its order.

use super::{directive, encoding, line, notes, original};
use crate::dialect::{Dialect, List};
use crate::list::{Server, State};
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::{MAX_FILE_BYTES, MAX_SERVERS};

/// A file that reads as this list.
pub fn text_of(list: &List) -> Result<Vec<u8>, Error> {
    let mut rewriter = Rewriter::new(list.dialect, &list.state);
    list.servers.iter().try_for_each(|server| rewriter.push(server, b""))?;
    rewriter.finish()
}

pub struct Rewriter {
    dialect: Dialect,
    state: State,
    /// What follows the header.
    text: Vec<u8>,
    servers: usize,
}

impl Rewriter {
    pub fn new(dialect: Dialect, state: &State) -> Self {
        Self { dialect, state: state.clone(), text: Vec::new(), servers: 0 }
    }

    /// Goes through a text that was read as `list`. `servers` has the replacement for each of its
    /// servers, in turn; one that is `None` goes, and its comment stays.
    pub fn replace(
        &mut self,
        text: &[u8],
        list: &List,
        servers: impl Iterator<Item = Option<Server>>,
    ) -> Result<(), Error> {
        self.copy(text, list, servers, true)
    }

    /// As `replace`, with only the comments beside the servers written.
    pub fn append(
        &mut self,
        text: &[u8],
        list: &List,
        servers: impl Iterator<Item = Option<Server>>,
    ) -> Result<(), Error> {
        self.copy(text, list, servers, false)
    }

    fn copy(
        &mut self,
        text: &[u8],
        list: &List,
        mut servers: impl Iterator<Item = Option<Server>>,
        keeps_comment_lines: bool,
    ) -> Result<(), Error> {
        for (number, line) in encoding::lines(&encoding::decode(text)) {
            let on_line = list.servers_on(number);
            let mut comment = comment_of(line, on_line.end == 0, !on_line.is_empty());
            for server in servers.by_ref().take(on_line.len()).flatten() {
                self.push(&server, &std::mem::take(&mut comment))
                    .map_err(|kind| kind.at(number))?;
            }
            if keeps_comment_lines && (!comment.is_empty() || line.is_empty()) {
                self.text.append(&mut comment);
                self.text.push(b'\n');
            }
        }
        Ok(())
    }

    fn push(&mut self, server: &Server, comment: &[u8]) -> Result<(), ErrorKind> {
        let (line, note) = (line::write(server)?, notes::beside(server).unwrap_or_default());
        let fields = [line.as_bytes(), comment, note.as_bytes()]
            .into_iter()
            .filter(|field| !field.is_empty());
        self.text.extend(fields.collect::<Vec<_>>().join(&b'\t'));
        self.text.push(b'\n');
        self.servers += 1;
        Ok(())
    }

    /// It takes the directive for a comment, and misreads a weight that anything follows.
    fn would_original_misplace_keys(&self) -> bool {
        let has_misreading = |loaded: original::Loaded| !loaded.list.warnings.is_empty();
        self.dialect != Dialect::LIBKETAMA || original::load(&self.text).is_some_and(has_misreading)
    }

    pub fn finish(mut self) -> Result<Vec<u8>, Error> {
        let notes = notes::header(self.dialect, &self.state, self.would_original_misplace_keys());
        let header = format!("#ketama dialect={}\n{notes}", self.dialect);
        self.text.splice(..0, header.bytes());
        self.text.extend([notes::END, "\n"].concat().bytes());
        if self.servers > MAX_SERVERS {
            return Err(ErrorKind::TooManyServers.into());
        } else if self.text.len() > MAX_FILE_BYTES {
            return Err(ErrorKind::ResultTooLarge.into());
        }
        Ok(self.text)
    }
}

/// What is worth keeping of a line besides its servers, as a comment.
fn comment_of(line: &[u8], is_in_header: bool, has_servers: bool) -> Vec<u8> {
    let comment: &[u8] = match line::parse(line) {
        _ if notes::is_note(line) => return Vec::new(),
        _ if is_in_header && directive::is_directive(line) => comment_after_directive(line),
        Ok(entry) if entry.is_some() == has_servers => {
            &notes::split_beside(line::split_comment(line).1).0
        }
        _ => return [b"# was: ", line.trim_ascii_end()].concat(),
    };
    let comment = comment.trim_ascii_end();
    // Moved to the start of a line, a comment must not turn into a second directive, or one of our notes.
    if directive::is_directive(comment) || notes::is_note(comment) {
        [b"# ", comment].concat()
    } else {
        comment.to_vec()
    }
}

fn comment_after_directive(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii_start();
    let start = line.windows(2).position(|pair| pair[0].is_ascii_whitespace() && pair[1] == b'#');
    start.map_or(&[], |blank| &line[blank + 1..])
}
