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

/// A label, a separator and a decimal counter that starts at 0.
pub struct Numbered {
    text: Vec<u8>,
    counter_start: usize,
}

impl Numbered {
    pub fn new(label: &[u8], separator: u8) -> Self {
        let mut text = Vec::with_capacity(label.len() + 10);
        text.extend_from_slice(label);
        text.extend_from_slice(&[separator, b'0']);
        Self { text, counter_start: label.len() + 1 }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn advance(&mut self) {
        for digit in self.text[self.counter_start..].iter_mut().rev() {
            if *digit < b'9' {
                *digit += 1;
                return;
            }
            *digit = b'0';
        }
        self.text[self.counter_start] = b'1';
        self.text.push(b'0');
    }
}

/// Clients differ on whether they show memcached's default port.
pub fn same_endpoint(a: &[u8], b: &[u8]) -> bool {
    without_default_port(a) == without_default_port(b)
}
