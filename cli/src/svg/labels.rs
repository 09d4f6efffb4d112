//! Addresses made short enough to draw, and still distinct.

use std::collections::BTreeMap;

use crate::io::output::printable;

const LONGEST: usize = 40;
/// What is kept of the start of an address that differs from the others only later on.
const HEAD: usize = 14;
/// What is kept after the first character that differs: the rest of a number, as a rule.
const TAIL: usize = 8;

/// A label for each address, by its server's index in the list.
pub fn distinct<'a>(servers: impl Iterator<Item = (usize, &'a str)>) -> BTreeMap<usize, String> {
    let addresses: BTreeMap<usize, &str> = servers.collect();
    let texts: Vec<Vec<char>> =
        addresses.values().map(|address| printable(address).chars().collect()).collect();
    let short: Vec<String> = texts.iter().map(|text| shortened(text, &texts)).collect();
    let label = |(&index, label): (&usize, &String)| {
        let is_alone = short.iter().filter(|other| *other == label).count() == 1;
        (index, if is_alone { label.clone() } else { format!("{label} #{}", index + 1) })
    };
    addresses.keys().zip(&short).map(label).collect()
}

/// Keeps the port, and the part where it differs from the address most like it.
fn shortened(text: &[char], all: &[Vec<char>]) -> String {
    if text.len() <= LONGEST {
        return text.iter().collect();
    }
    let others = all.iter().filter(|other| *other != text);
    let shared = others.map(|other| text.iter().zip(other).take_while(|(a, b)| a == b).count());
    let end = (shared.max().unwrap_or(0) + TAIL).clamp(LONGEST, text.len());
    let port_length =
        text.iter().rev().take(6).position(|&c| c == ':').map_or(0, |digits| digits + 1);
    let port_start = text.len() - port_length;
    let (head, gap) = (&text[..HEAD], (end > LONGEST).then_some(&'…'));
    let (rest, cut) = (&text[end - (LONGEST - HEAD)..end], (end < port_start).then_some(&'…'));
    head.iter().chain(gap).chain(rest).chain(cut).chain(&text[end.max(port_start)..]).collect()
}
