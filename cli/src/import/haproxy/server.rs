//! A `server` or `default-server` line of HAProxy's.

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::syntax::{Line, ON_THE_ENVIRONMENT, VARIABLE};

/// The keywords that take a value and play no part here. The value may be any word, or a variable.
const TAKING_A_VALUE: &str = "addr agent-addr agent-inter agent-port agent-send alpn ca-file check-alpn \
    check-proto check-sni ciphers ciphersuites cookie crl-file crt downinter error-limit fall fastinter guid \
    init-addr inter interface log-proto max-reuse maxconn maxqueue minconn namespace npn observe on-error \
    on-marked-down on-marked-up pool-conn-name pool-low-conn pool-max-conn pool-purge-delay port proto \
    proxy-v2-options redir resolve-net resolve-opts resolve-prefer resolvers rise slowstart sni socks4 source \
    ssl-max-ver ssl-min-ver tcp-ut usesrc verify verifyhost ws";

#[derive(Clone, Default)]
pub struct Member {
    pub name: String,
    pub address: String,
    pub weight: Option<u64>,
    pub id: Option<u32>,
    pub is_disabled: bool,
    pub is_backup: bool,
    pub is_keyed_by_address: bool,
    /// The server whose state it shares, as `[backend/]name`.
    pub tracks: Option<String>,
    pub fault: Option<Fault>,
}

impl Member {
    pub fn with(mut self, keywords: &[&str], line: &Line) -> Self {
        let mut words = keywords.iter().copied();
        while let Some(keyword) = words.next() {
            let mut why = None;
            match keyword {
                "weight" => {
                    self.weight = words.next().and_then(number).filter(|&weight| weight <= 256);
                    why = self.weight.is_none().then_some("it is not a number from 0 to 256");
                }
                "id" => {
                    self.id = words.next().and_then(number).filter(|id| (1..1 << 31).contains(id));
                    why = self.id.is_none().then_some("it is not a number from 1 to 2147483647");
                }
                "hash-key" => match words.next() {
                    Some(key @ ("id" | "addr-port")) => self.is_keyed_by_address = key != "id",
                    _ => why = Some("only `id` and `addr-port` are covered"),
                },
                "disabled" | "enabled" => self.is_disabled = keyword == "disabled",
                "backup" | "no-backup" => self.is_backup = keyword == "backup",
                "track" => {
                    self.tracks = words.next().map(String::from);
                    why = self
                        .tracks
                        .as_ref()
                        .filter(|name| name.contains(VARIABLE))
                        .map(|_| ON_THE_ENVIRONMENT);
                }
                // "${NAME[*]}" becomes any number of words.
                _ if TAKING_A_VALUE.split(' ').any(|name| name == keyword) => {
                    why = words
                        .next()
                        .filter(|value| value.contains(VARIABLE) && value.contains("[*]"))
                        .map(|_| ON_THE_ENVIRONMENT);
                }
                _ if keyword.contains(VARIABLE) => why = Some(ON_THE_ENVIRONMENT),
                _ => {}
            }
            self.fault =
                self.fault.or(why.map(|why| Fault::cannot_follow(line.number, keyword, why)));
        }
        self
    }

    pub fn at(mut self, written: &str, line: &Line) -> Self {
        let families = ["ipv4@", "ipv6@", "tcp@", "tcp4@", "tcp6@", "unix@"];
        let written =
            families.iter().find_map(|family| written.strip_prefix(family)).unwrap_or(written);
        match Endpoint::parse(written) {
            Some(endpoint) => self.address = endpoint.address(None),
            None => {
                self.fault = Some(Fault::cannot_follow(
                    line.number,
                    "server",
                    "its address is not a plain host[:port] or path",
                ))
            }
        }
        if self.is_keyed_by_address && self.address.parse::<std::net::SocketAddr>().is_err() {
            self.fault = Some(Fault::cannot_follow(
                line.number,
                "hash-key",
                "it hashes an IP address and port, and nothing is resolved here",
            ));
        }
        self
    }

    pub fn is_usable(&self) -> bool {
        !self.is_disabled && self.weight != Some(0)
    }
}
