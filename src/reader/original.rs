//! How the original libketama reads a file, faults and all. Correcting them would move the keys
//! of a live cache, so they are kept for the files that work with it, and reported.

use super::{configuration, directive, encoding, line};
use crate::dialect::List;
use crate::dialect::pasted::ONE_A_LINE;
use crate::list::Server;
use crate::report::limits::{MAX_SERVERS, MAX_WEIGHT};
use crate::report::quote::quote;
use crate::report::warning::WarningKind;

/// It reads with `fgets(buffer, 127, file)`.
const PIECE_BYTES: usize = 126;
const ADDRESS_BYTES: usize = 23;
/// It copies only this much of an address into a point.
const KEPT_ADDRESS_BYTES: usize = 22;
/// As many 28-byte points as follow the header in its 512 KiB of shared memory.
const MAX_POINTS: usize = (524_288 - 36) / 28;

/// It takes an indented comment for a server with no weight.
pub const STOPPER: &str =
    " # Needs libketama 2.1. Keep this line indented: it makes the original refuse the file.";

/// The most servers that either reading can find in a text.
pub fn most_servers(text: &[u8]) -> usize {
    text.iter().filter(|byte| matches!(byte, b'\n' | b'\r')).count() + text.len() / PIECE_BYTES + 1
}

pub fn overflows(points: usize) -> bool {
    points > MAX_POINTS
}

/// Where its compiler rounds a share to single precision depends on the options, so each way is tried.
pub fn counts_otherwise_on_x87(list: &List) -> bool {
    let total = list.weights().fold(0, u64::saturating_add);
    let digests = |share: f64| (share * 40.0 * list.servers.len() as f64) as f32 as u64;
    let differs = |weight: u64| {
        let (ours, exact) = (weight as f32 / total as f32, weight as f64 / total as f64);
        [exact, f64::from(exact as f32)].map(digests) != [digests(ours.into()); 2]
    };
    total > u32::MAX.into() || list.weights().any(differs)
}

pub fn cuts_address(server: &Server) -> bool {
    server.address_bytes().len() > KEPT_ADDRESS_BYTES
}

/// What the original takes from a file.
pub struct Loaded {
    pub list: List,
    /// False if the ring it builds is plainly not one that anybody is using.
    pub could_serve: bool,
}

/// `None` if the original refuses the file or crashes in reading it.
pub fn load(text: &[u8]) -> Option<Loaded> {
    let mut list = List::default();
    let mut could_serve = !encoding::has_mark(text);
    let (mut only_comments_so_far, mut doubted_a_comment) = (true, false);
    for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
        let known = list.servers.len();
        for piece in line.chunks(PIECE_BYTES) {
            let piece = piece.split(|&byte| byte == 0).next()?;
            if piece.len() >= 2 && piece[0] != b'#' {
                list.servers.push(server_in(piece)?);
                list.lines.push(number);
            }
            // Past the limits nothing more is kept, and the other reader words the error.
            if list.servers.len() > MAX_SERVERS || list.warnings.len() > 2 * MAX_SERVERS {
                return None;
            }
        }
        let has_lone_cr = line.trim_ascii_end().contains(&b'\r');
        only_comments_so_far = only_comments_so_far && matches!(line::parse(line), Ok(None));
        let has_directive = only_comments_so_far && directive::is_directive(line);
        could_serve &= !has_lone_cr && !has_directive;
        if let Some(kind) = misreading(line, &list.servers[known..]) {
            list.warnings.push(kind.at(number));
        } else if !doubted_a_comment && directive::resembles_directive(line) {
            doubted_a_comment = true;
            list.warnings.push(WarningKind::IgnoredDirective.at(number));
        }
    }
    could_serve &= list.servers.iter().all(is_plausible);
    (!list.servers.is_empty()).then_some(Loaded { list, could_serve })
}

fn server_in(piece: &[u8]) -> Option<Server> {
    let mut tokens =
        piece.split(|byte| matches!(byte, b' ' | b'\t')).filter(|token| !token.is_empty());
    let address = tokens.next().filter(|address| address.len() <= ADDRESS_BYTES)?;
    // It drops the last byte unseen, expecting a newline.
    let (_, weight) = tokens.next()?.split_last()?;
    Some(Server::from_bytes(address, strtol(weight).filter(|&weight| weight != 0)? as u64))
}

fn strtol(text: &[u8]) -> Option<i64> {
    let blanks = text.iter().take_while(|byte| matches!(byte, b'\t'..=b'\r' | b' ')).count();
    let text = &text[blanks..];
    let sign = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let digits = text[sign..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    str::from_utf8(&text[..sign + digits]).ok()?.parse().ok()
}

fn is_plausible(server: &Server) -> bool {
    let address = server.address_bytes();
    let was_negative = server.weight() > MAX_WEIGHT;
    !was_negative
        && !encoding::has_mark(address)
        && !matches!(address, [b'#', ..] | [.., b',' | b';'])
}

/// How the servers taken from a line differ from what it says.
fn misreading(line: &[u8], taken: &[Server]) -> Option<WarningKind> {
    let written = line::parse(line);
    let Some(server) = taken.last() else {
        let is_text = line.iter().any(u8::is_ascii_alphanumeric);
        return (is_text && !matches!(written, Ok(None))).then_some(WarningKind::SkippedLine);
    };
    let (address, used) = (server.address_bytes(), server.weight());
    let written = written.ok().flatten();
    let pasted = |reason| Some(WarningKind::Pasted { reason, line_to_write: None });
    if written.is_none() && configuration::is_its_server(line) {
        return pasted(configuration::ADVICE);
    }
    let is_as_written = match &written {
        Some(entry) => entry.address.as_bytes() == address,
        None => !server.address().contains(line::is_separator),
    };
    let rest = line.trim_ascii_start().strip_prefix(address).map(<[u8]>::trim_ascii_start);
    let rest = rest.and_then(|rest| rest.split(|byte| matches!(byte, b'\r' | b'\n')).next());
    match rest.filter(|_| taken.len() == 1 && is_as_written && server.check().is_ok()) {
        None => Some(WarningKind::MisreadAddress { address: quote(address), used }),
        Some(_) if written.is_some_and(|entry| entry.weight == Some(used)) => None,
        Some(rest) if line::is_another_address(rest) => pasted(ONE_A_LINE),
        Some(rest) => Some(WarningKind::MisreadWeight { written: quote(rest), used }),
    }
}
