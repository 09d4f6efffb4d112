//! The ways in which a client's list is known to differ from the one that its operator writes down.

use super::evidence::Evidence;
use crate::dialect::List;
use crate::dialect::label::{self, MEMCACHED_PORT};
use crate::list::Server;
use crate::list::address::{is_unix_socket, split_port, without_brackets};

pub struct Spelling {
    pub words: &'static str,
    /// `None` where it does not apply.
    respell: fn(&Server, &Evidence<'_>) -> Option<Server>,
}

fn named(server: &Server, parts: &[&[u8]]) -> Option<Server> {
    Some(server.clone().named(str::from_utf8(&parts.concat()).ok()?))
}

fn with_host(server: &Server, change: fn(&[u8]) -> Option<Vec<u8>>) -> Option<Server> {
    let address = server.address_bytes();
    let host = split_port(address).0;
    named(server, &[&change(host)?, &address[host.len()..]])
}

pub static SPELLINGS: [Spelling; 9] = [
    Spelling { words: "weights ignored", respell: |server, _| Some(server.clone().with_weight(1)) },
    Spelling {
        words: "port 11211 written out",
        respell: |server, _| {
            let address = server.address_bytes();
            split_port(address)
                .1
                .is_none()
                .then(|| named(server, &[address, b":", MEMCACHED_PORT]))?
        },
    },
    Spelling {
        words: "port 11211 left out",
        respell: |server, _| named(server, &[label::without_default_port(server.address_bytes())]),
    },
    Spelling {
        words: "IPv6 without brackets",
        respell: |server, _| with_host(server, |host| Some(without_brackets(host).to_vec())),
    },
    Spelling {
        words: "IPv6 in brackets",
        respell: |server, _| {
            with_host(server, |host| {
                (host.contains(&b':') && host[0] != b'[').then(|| [b"[", host, b"]"].concat())
            })
        },
    },
    Spelling {
        words: "IPv6 written out, as Java does",
        respell: |server, _| named(server, &[&label::with_ipv6_in_full(server.address_bytes())?]),
    },
    Spelling {
        words: "a socket with port 0",
        respell: |server, _| {
            is_unix_socket(server.address_bytes())
                .then(|| named(server, &[server.address_bytes(), b":0"]))?
        },
    },
    Spelling {
        words: "localhost for 127.0.0.1, or the reverse",
        respell: |server, _| {
            with_host(server, |host| match host {
                b"localhost" => Some(b"127.0.0.1".into()),
                b"127.0.0.1" => Some(b"localhost".into()),
                _ => None,
            })
        },
    },
    Spelling {
        words: "addresses as the samples spell them",
        respell: |server, evidence| named(server, &[&evidence.shown_as(server.address_bytes())?]),
    },
];

impl Spelling {
    /// Returns whether that made a difference in the list's dialect.
    pub fn apply(&self, list: &mut List, evidence: &Evidence<'_>) -> bool {
        let (rules, mut is_changed) = (list.dialect.rules, false);
        for server in &mut list.servers {
            let differs = |new: &Server| {
                new.weight() != server.weight() || rules.label_of(new) != rules.label_of(server)
            };
            if let Some(new) =
                (self.respell)(server, evidence).filter(|new| differs(new) && new.check().is_ok())
            {
                (*server, is_changed) = (new, true);
            }
        }
        is_changed
    }
}
