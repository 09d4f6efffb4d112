//! Lines that head a list, or sum it up.

use super::encoding::readable_start;
use super::line::{is_separator, unquoted};
use crate::list::Server;
use crate::list::address::split_port;

const ADDRESS_TITLES: [&str; 9] =
    ["server", "servers", "host", "hosts", "hostname", "address", "addresses", "addr", "node"];
const WEIGHT_TITLES: [&str; 4] = ["weight", "weights", "memory", "mem"];

/// Only ASCII is compared in any case, since the tables for other letters are large.
const TOTAL_TITLES: [&str; 13] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "somme",
    "suma",
    "итого",
    "Итого",
    "ИТОГО",
];

fn is_among(titles: &[&str], word: &str) -> bool {
    titles.iter().any(|title| title.eq_ignore_ascii_case(word.trim_end_matches(':')))
}

/// A spreadsheet's first row, such as `address,weight`.
pub fn is_header_row(line: &[u8]) -> bool {
    let mut cells = readable_start(line)
        .split(|c| c == '\t' || is_separator(c))
        .map(|cell| unquoted(cell.trim()));
    let mut next_is = |titles: &[&str]| cells.next().is_some_and(|cell| is_among(titles, cell));
    next_is(&ADDRESS_TITLES) && next_is(&WEIGHT_TITLES) && cells.all(str::is_empty)
}

/// For a list with no weights, where nothing else gives a title away.
pub fn starts_with_title(servers: &[Server]) -> bool {
    let [first, others @ ..] = servers else { return false };
    let is_plain_word =
        !first.address().contains(|c: char| c.is_ascii_digit() || matches!(c, '.' | '/'));
    let has_port = |server: &Server| split_port(server.address_bytes()).1.is_some();
    let stands_out = is_plain_word && first.address() != "localhost" && others.iter().all(has_port);
    // A host called `addr` or `node` has always been read as one.
    !others.is_empty() && (stands_out || is_among(&ADDRESS_TITLES[..7], first.address()))
}

/// The place of a spreadsheet's total. It is the last row, or only other figures such as an average
/// follow it.
pub fn find_total(servers: &[Server], has_directive: bool) -> Option<usize> {
    let after_addresses =
        servers.iter().rposition(is_address).map_or(servers.len(), |last| last + 1);
    let last = servers.len().checked_sub(1)?;
    let first = after_addresses.min(last);
    // Only the first of these rows can stand out from addresses, so the others need a title. So does
    // any row in a file with a directive, since whoever wrote that has seen the file.
    let may_be_total = |&place: &usize| {
        (place == first && !has_directive) || is_among(&TOTAL_TITLES, servers[place].address())
    };
    (first..=last).filter(may_be_total).find(|&place| is_total(&servers[place], &servers[..place]))
}

fn is_address(server: &Server) -> bool {
    server.address().trim_end_matches(':').contains([':', '.', '/'])
        || server.address() == "localhost"
}

/// Whether it has two of three signs: a total's title, the others' sum, and no address where all
/// others have one.
fn is_total(row: &Server, others: &[Server]) -> bool {
    let sum: u128 = others.iter().map(|server| u128::from(server.weight())).sum();
    let has_title = is_among(&TOTAL_TITLES, row.address());
    let is_sum = u128::from(row.weight()) == sum && (has_title || others.len() > 1);
    let has_digit = row.address().contains(|character: char| character.is_ascii_digit());
    let stands_out = !is_address(row) && !has_digit && others.iter().all(is_address);
    let signs = [has_title, is_sum, stands_out].into_iter().filter(|&sign| sign).count();
    !others.is_empty() && row.weight() > 0 && signs >= 2
}
