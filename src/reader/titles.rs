//! Lines that read as a server but were probably not meant as one.

use crate::dialect::label::split_port;
use crate::list::List;
use crate::report::quote::quote;
use crate::{Server, WarningKind};

const TITLES: [&str; 7] =
    ["server", "servers", "host", "hosts", "hostname", "address", "addresses"];

fn is_among(words: &[&str], server: &Server) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(server.address().trim_end_matches(':')))
}

fn has_port(server: &Server) -> bool {
    split_port(server.address_bytes()).1.is_some()
}

/// For a list with no weights, where nothing else gives a title away.
pub fn starts_with_title(servers: &[Server]) -> bool {
    let [first, others @ ..] = servers else { return false };
    let is_plain_word =
        !first.address().contains(|c: char| c.is_ascii_digit() || matches!(c, '.' | '/'));
    let stands_out = is_plain_word && first.address() != "localhost" && others.iter().all(has_port);
    !others.is_empty() && (stands_out || is_among(&TITLES, first))
}

/// Only warnings, since the original may be serving with such a line.
pub fn warn(list: &mut List) {
    let total: u128 = list.servers.iter().map(|server| u128::from(server.weight())).sum();
    for (index, server) in list.servers.iter().enumerate() {
        let reason = match server.address_bytes() {
            [b'/', b'/', ..] | [b';' | b'-', ..] => {
                "only # starts a comment, and a line starts with its address"
            }
            address if address.iter().any(|byte| matches!(byte, b'=' | b'|')) => {
                "only blanks, a comma or a semicolon set off a weight"
            }
            _ if is_among(&["total", "sum"], server)
                && 2 * u128::from(server.weight()) == total =>
            {
                "it looks like a total row"
            }
            _ if server.weight() == 11211 && !has_port(server) => {
                "its weight looks like a port; write host:port"
            }
            _ => continue,
        };
        let address = quote(server.address_bytes());
        list.warnings.push(WarningKind::DoubtfulServer { address, reason }.at(list.line_of(index)));
    }
}
