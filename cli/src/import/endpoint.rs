//! An address, checked to be nothing else before it can reach any output.

use std::net::Ipv6Addr;

use super::pool::number;

#[derive(Clone, Copy)]
pub enum Endpoint<'a> {
    Socket(&'a str),
    /// The host, without brackets, and the port.
    Host(&'a str, Option<u16>),
}

impl<'a> Endpoint<'a> {
    /// A path, `host`, `host:port`, `[v6]`, `[v6]:port` or `v6:port`.
    pub fn parse(text: &'a str) -> Option<Self> {
        let holds_only = |text: &str, marks: &str| {
            text.chars().all(|c| c.is_alphanumeric() || marks.contains(c))
        };
        if text.starts_with('/') {
            return holds_only(text, "/._-+~").then_some(Self::Socket(text));
        }
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, Some(number(port)?)),
            None => (text, None),
        };
        let inside = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        let is_name = holds_only(host, "._-")
            && !host.starts_with('-')
            && host.contains(|c: char| !c.is_ascii_digit());
        (is_name || inside.parse::<Ipv6Addr>().is_ok()).then_some(Self::Host(inside, port))
    }

    /// `host:port` or the bare path.
    pub fn address(&self, default_port: Option<u16>) -> String {
        match *self {
            Self::Socket(path) => path.to_owned(),
            Self::Host(host, port) => {
                let port = port.or(default_port).map(|port| format!(":{port}")).unwrap_or_default();
                if host.contains(':') { format!("[{host}]{port}") } else { format!("{host}{port}") }
            }
        }
    }

    pub fn lacks_port(&self) -> bool {
        matches!(self, Self::Host(_, None))
    }
}
