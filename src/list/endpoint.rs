//! Where a client connects, given an address as any client spells it.

use std::fmt;
use std::net::Ipv6Addr;
use std::num::NonZeroU16;

use super::address::split_port;

/// What an address means to a program that connects to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Endpoint<'a> {
    /// A name or an IP address, without brackets, and the port if the address has one.
    Host(&'a str, Option<NonZeroU16>),
    /// The absolute path of a Unix socket.
    Socket(&'a str),
}

impl<'a> Endpoint<'a> {
    pub(crate) fn parse(address: &'a str) -> Option<Self> {
        let has_scheme = address.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("unix:"));
        let path = if has_scheme { &address[5..] } else { address };
        if path.starts_with('/') {
            let path = path.strip_prefix("//").unwrap_or(path);
            let path = path.strip_suffix(":0").or(path.strip_suffix(':')).unwrap_or(path);
            return path.starts_with('/').then_some(Self::Socket(path));
        }
        // Java writes host/ip:port.
        let address = match address.split_once('/') {
            Some((name, ip)) if is_name(name) => ip,
            _ => address,
        };
        let host = &address[..split_port(address.as_bytes()).0.len()];
        let port = address.get(host.len() + 1..).map(|digits| digits.parse::<NonZeroU16>().ok());
        let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        if let Some(host) = bracketed.filter(|ip| is_ipv6(ip)).or(is_name(host).then_some(host)) {
            return if port == Some(None) { None } else { Some(Self::Host(host, port.flatten())) };
        }
        match (is_ipv6(address), port.flatten().filter(|_| is_ipv6(host))) {
            (true, None) => Some(Self::Host(address, None)),
            (false, Some(port)) => Some(Self::Host(host, Some(port))),
            // Such as ::1:80, which can be read either way.
            _ => None,
        }
    }
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
}

fn is_ipv6(text: &str) -> bool {
    text.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok())
}

impl fmt::Display for Endpoint<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Host(text, None) | Self::Socket(text) => f.write_str(text),
            Self::Host(host, Some(port)) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Host(host, Some(port)) => write!(f, "{host}:{port}"),
        }
    }
}
