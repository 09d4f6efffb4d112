//! Pieces that the dialects' labels are made from.

use std::borrow::Cow;

use super::rules::Label;
use crate::Server;

pub const MEMCACHED_PORT: &[u8] = b"11211";

pub fn verbatim(server: &Server) -> Label<'_> {
    Cow::Borrowed(server.name_or_address())
}

/// The host, and the port if the address ends in a colon and digits.
pub fn split_port(address: &[u8]) -> (&[u8], Option<&[u8]>) {
    let digits = address.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    match address.split_at(address.len() - digits) {
        ([host @ .., b':'], port) if !port.is_empty() => (host, Some(port)),
        _ => (address, None),
    }
}

pub fn without_default_port(address: &[u8]) -> &[u8] {
    match split_port(address) {
        (host, Some(MEMCACHED_PORT)) => host,
        _ => address,
    }
}

pub fn is_unix_socket(address: &[u8]) -> bool {
    address.starts_with(b"/") && split_port(address).1.is_none()
}

/// Appends the label, the separator and the counter in decimal.
#[inline]
pub fn push_numbered(text: &mut Vec<u8>, label: &[u8], separator: u8, mut counter: usize) {
    text.extend_from_slice(label);
    text.push(separator);
    let start = text.len();
    loop {
        text.push(b'0' + (counter % 10) as u8);
        counter /= 10;
        if counter == 0 {
            return text[start..].reverse();
        }
    }
}

/// Sets each point to the hash of the label with the point's number.
pub fn hash_numbered(label: &[u8], separator: u8, points: &mut [u32], hash: fn(&[u8]) -> u32) {
    let mut text = Vec::new();
    for (counter, point) in points.iter_mut().enumerate() {
        text.clear();
        push_numbered(&mut text, label, separator, counter);
        *point = hash(&text);
    }
}

/// Clients differ on whether they show memcached's default port.
pub fn same_endpoint(a: &[u8], b: &[u8]) -> bool {
    without_default_port(a) == without_default_port(b)
}
