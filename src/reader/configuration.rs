//! Telling another program's configuration from a list, only so as to point at `ketama import`.

use super::encoding::{lines, readable_start, words};
use crate::list::address::split_colon_weight;

pub const ADVICE: &str = "this looks like another program's configuration: `ketama import` reads those (here a line is an address, a weight and perhaps name=NAME)";

/// A server as twemproxy, nginx, HAProxy or Redis lists it.
pub fn is_its_server(line: &[u8]) -> bool {
    let mut words = words(readable_start(line));
    let is_address = |word: &str| word.contains([':', '/']) || word.ends_with(';');
    match words.next() {
        Some("-" | "server") => words.take(2).any(is_address),
        Some(id) if id.len() == 40 => words.next().is_some_and(|address| address.contains('@')),
        Some(first) => first == "upstream" && words.nth(1) == Some("{"),
        None => false,
    }
}

/// twemproxy's `host:port:weight name`, without the dash of its YAML.
fn is_named_server(line: &[u8]) -> bool {
    let mut words = words(readable_start(line));
    let is_name = |word: &str| word.starts_with(char::is_alphabetic) && !word.contains(['=', ':']);
    words.next().is_some_and(|first| split_colon_weight(first).1.is_some())
        && words.next().is_some_and(is_name)
}

pub fn is_configuration(text: &[u8]) -> bool {
    lines(text).any(|(_, line)| is_its_server(line) || is_named_server(line))
}
