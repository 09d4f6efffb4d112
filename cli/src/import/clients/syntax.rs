//! How each client reads the entries of its list.

use std::net::{IpAddr, Ipv6Addr};

use ketama::{Dialect, Server};

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::super::tree::Node;
use super::connection::{self, Entry, Form};
use super::literal;
use super::settings::Line;
use super::shapes::{self, Shapes};

pub const NAMES: &str = "php-session, php-memcache-session, php-memcached, symfony, pylibmc, or a client's dialect such as \
    dalli, pymemcache, memjs, mimir, python-memcached, predis, spymemcached or libmemcached-consistent";

#[derive(Clone, Copy)]
pub struct Syntax {
    default_port: u16,
    /// The dialect's.
    default_weight: u64,
    colon_weight: Weight,
    url_weight: Weight,
    spelling: Spelling,
    pub shapes: Shapes,
    /// Whether two addresses that a comma joins may be a server and its standby.
    pub has_standbys: bool,
    pub note: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Weight {
    Taken,
    /// `/path:0` is libmemcached's way to write a socket, not a weight.
    TakenButForSockets,
    Ignored,
    Refused,
}

/// What a client hashes, where that is not the address with its port.
#[derive(Clone, Copy)]
enum Spelling {
    Usual,
    AsWritten,
    Java,
    /// Port 0 is the default one. Laravel's maps go to `addServer`, which hashes a socket with a port.
    Libmemcached,
    /// A URL's options override its host and port, and its IPv6 address loses its brackets.
    Predis,
    /// Dalli drops one pair of brackets, but not a URL's.
    UrlKeepsBrackets,
}

const USUAL: Syntax = Syntax {
    default_port: 11211,
    default_weight: 1,
    colon_weight: Weight::Refused,
    url_weight: Weight::Refused,
    spelling: Spelling::Usual,
    shapes: shapes::STRINGS,
    has_standbys: false,
    note: None,
};
const AS_WRITTEN: Syntax = Syntax { spelling: Spelling::AsWritten, ..USUAL };
const JAVA: Syntax = Syntax { spelling: Spelling::Java, ..USUAL };
const OURS: Syntax = Syntax { shapes: shapes::ADD_SERVERS, ..AS_WRITTEN };
const PECL: Syntax = Syntax { url_weight: Weight::Taken, shapes: shapes::ADD_SERVER, ..USUAL };
const PREDIS: Syntax =
    Syntax { default_port: 6379, spelling: Spelling::Predis, shapes: shapes::PREDIS, ..PECL };
const LIBMEMCACHED: Syntax = Syntax {
    colon_weight: Weight::TakenButForSockets,
    spelling: Spelling::Libmemcached,
    shapes: shapes::ADD_SERVERS,
    ..USUAL
};

/// By dialect; any other has the usual syntax.
const SYNTAXES: &[(&str, Syntax)] = &[
    ("libketama", OURS),
    ("stable", OURS),
    ("npm-memcached", Syntax { shapes: shapes::NPM_MEMCACHED, ..USUAL }),
    ("pymemcache", Syntax { shapes: shapes::PYMEMCACHE, ..USUAL }),
    (
        "mimir",
        Syntax {
            note: Some(
                "The order of the addresses decides the placement, so spell them as the client has them after its DNS look-up.",
            ),
            ..USUAL
        },
    ),
    ("sockiopool", AS_WRITTEN),
    ("hash_ring", AS_WRITTEN),
    (
        "uhashring",
        Syntax {
            note: Some(
                "This is uhashring with hash_fn=\"ketama\". It is not that library's default ring, which no dialect follows.",
            ),
            shapes: shapes::UHASHRING,
            ..AS_WRITTEN
        },
    ),
    ("libmemcached", LIBMEMCACHED),
    ("libmemcached-consistent", LIBMEMCACHED),
    ("libmemcached-modula", LIBMEMCACHED),
    (
        "dalli",
        Syntax {
            colon_weight: Weight::Taken,
            url_weight: Weight::Ignored,
            spelling: Spelling::UrlKeepsBrackets,
            shapes: shapes::WEIGHTED_STRINGS,
            ..USUAL
        },
    ),
    ("pecl-memcache", PECL),
    ("pecl-memcache-standard", PECL),
    (
        "predis",
        Syntax {
            note: Some("This is Predis on PHP 8.2. PHP 8.4 rounds a few weights otherwise."),
            ..PREDIS
        },
    ),
    ("predis-ketama", PREDIS),
    (
        "python-memcached",
        Syntax {
            note: Some(
                "This is version 1.62. 1.59 places 1 key in 32,768 otherwise, as --from pecl-memcache-standard does.",
            ),
            shapes: shapes::PYTHON_MEMCACHED,
            ..USUAL
        },
    ),
    (
        "spymemcached",
        Syntax {
            note: Some(
                "This is spymemcached with KetamaConnectionFactory, or CONSISTENT and KETAMA_HASH. For its default or binary factory, or Spring's bean with no locatorType, give --from spymemcached-modula; for CONSISTENT with no hash, --from spymemcached-consistent.",
            ),
            ..JAVA
        },
    ),
    ("spymemcached-consistent", JAVA),
    (
        "xmemcached",
        Syntax {
            has_standbys: true,
            note: Some(
                "This is XMemcached with KetamaMemcachedSessionLocator. With no locator set, which is also the Spring Boot starter's default, give --from spymemcached-modula.",
            ),
            ..JAVA
        },
    ),
];

impl Syntax {
    pub fn of(dialect: &str) -> Result<Self, Fault> {
        let unknown = |_| {
            Fault::new(format!(
                "--from takes twemproxy, nginx, haproxy, haproxy-3.0, redis, {NAMES}"
            ))
        };
        let dialect: Dialect = dialect.parse().map_err(unknown)?;
        let known = SYNTAXES.iter().find(|(name, _)| *name == dialect.name());
        Ok(Self {
            default_weight: dialect.default_weight(),
            ..known.map_or(USUAL, |known| known.1)
        })
    }

    /// The servers of a list, which may be a literal or bare words. `check` sees its entries first.
    pub fn servers(
        &self,
        lines: &[Line<'_>],
        notes: &mut Vec<String>,
        check: impl Fn(&Entry<'_>) -> Result<(), &'static str>,
    ) -> Result<Vec<Server>, Fault> {
        let (mut text, mut last) = (String::new(), 1);
        for &(line, part) in lines {
            text += &"\n".repeat(line - std::mem::replace(&mut last, line));
            text += part;
        }
        let literal = literal::parse(&text).transpose()?.map(Node::without_repeated_keys);
        let entries = match &literal {
            Some(list) => self.shapes.entries(list, notes)?,
            None => connection::entries(lines)?,
        };
        let is_no_host = |entry: &&Entry<'_>| matches!(entry.endpoint, Endpoint::Host(host, _) if literal::is_constant(host));
        if let Some(entry) = entries.iter().find(is_no_host) {
            return Err(Fault::at(
                entry.line,
                "a host is missing here, as when a variable is not set",
            ));
        }
        if matches!(self.spelling, Spelling::Java)
            && entries.iter().any(|entry| entry.form == Form::ElastiCacheNode)
        {
            notes.push("This is Amazon's Java client up to 1.1.2, which hashes each node's IP address. From 1.2.0 on it hashes with SHA-384, which no dialect follows.".into());
        }
        if self.url_weight == Weight::Ignored
            && entries.iter().any(|entry| entry.url_weight.is_some())
        {
            notes.push("This client ignores weight= in a URL, and so does this. For Symfony's DSN, give --from symfony.".into());
        }
        if entries.iter().any(|entry| self.port_beside_socket(entry).is_some()) {
            notes.push("Each socket is hashed as addServer does it, which Laravel calls. If the code calls addServers, write the servers as [['/path', 0, weight]].".into());
        }
        let server = |entry: &Entry<'_>| {
            check(entry)
                .map_err(String::from)
                .and_then(|()| self.server(entry))
                .map_err(|cause| Fault::at(entry.line, cause))
        };
        entries.iter().map(server).collect()
    }

    fn port_beside_socket(&self, entry: &Entry<'_>) -> Option<u16> {
        match (self.spelling, entry.endpoint, entry.form) {
            (Spelling::Libmemcached, Endpoint::Socket(_), Form::Map { port }) => {
                Some(port.filter(|&port| port != 0).unwrap_or(self.default_port))
            }
            _ => None,
        }
    }

    fn server(&self, entry: &Entry<'_>) -> Result<Server, String> {
        let taken = |weight: Option<u64>, how, place: &str| match how {
            Weight::Refused if weight.is_some() => Err(format!(
                "this client takes no weight {place}; it takes {}",
                self.shapes.described
            )),
            Weight::Ignored => Ok(None),
            Weight::TakenButForSockets if matches!(entry.endpoint, Endpoint::Socket(_)) => Ok(None),
            _ => Ok(weight),
        };
        let weight = taken(entry.weight, self.colon_weight, "after a colon")?
            .or(taken(entry.url_weight, self.url_weight, "in a URL")?)
            .or(entry.field_weight);
        let endpoint = match (self.spelling, entry.form) {
            (Spelling::Predis, Form::Url(query)) => overridden(entry.endpoint, query)
                .ok_or("host=, port= or path= in this URL is no host, port or path")?,
            _ => entry.endpoint,
        };
        let address = endpoint.address(Some(self.default_port));
        let server = Server::new(&address, weight.unwrap_or(self.default_weight));
        if let Some(port) = self.port_beside_socket(entry) {
            return Ok(server.named(format!("{address}:{port}")));
        }
        let Endpoint::Host(host, written_port) = endpoint else { return Ok(server) };
        let port = written_port.unwrap_or(self.default_port);
        Ok(match (self.spelling, entry.ip, host.parse()) {
            (Spelling::Java, _, Ok(IpAddr::V6(ip))) => {
                server.named(format!("[{}]:{port}", in_full(ip)))
            }
            (Spelling::Java, Some(ip), _) if entry.form == Form::ElastiCacheNode => {
                server.named(format!("{ip}:{port}"))
            }
            (Spelling::Java, Some(ip), _) => server.named(format!("{host}/{ip}:{port}")),
            (Spelling::Java, None, Err(_)) => {
                return Err(
                    "Java hashes a host name with its IP address, and nothing is resolved here; write host/ip:port".into(),
                );
            }
            (Spelling::Libmemcached, ..) if port == 0 => Server::new(
                Endpoint::Host(host, None).address(Some(self.default_port)),
                server.weight(),
            ),
            (Spelling::UrlKeepsBrackets, _, Ok(IpAddr::V6(_))) if entry.is_url() => {
                server.named(format!("[[{host}]]:{port}"))
            }
            (Spelling::Predis, _, Ok(IpAddr::V6(_))) if !matches!(entry.form, Form::Map { .. }) => {
                server.named(format!("{host}:{port}"))
            }
            (Spelling::AsWritten, ..) if written_port.is_none() => {
                server.named(entry.endpoint.address(None))
            }
            _ => server,
        })
    }
}

/// As Predis reads a URL.
fn overridden<'a>(endpoint: Endpoint<'a>, query: &'a str) -> Option<Endpoint<'a>> {
    let option = |name| connection::option(query, name);
    let Endpoint::Host(mut host, mut port) = endpoint else {
        return option("path").map_or(Some(endpoint), Endpoint::parse);
    };
    if let Some(given) = option("host") {
        let Endpoint::Host(given, None) = Endpoint::parse(given)? else { return None };
        host = given;
    }
    if let Some(given) = option("port") {
        port = Some(number(given)?);
    }
    Some(Endpoint::Host(host, port))
}

fn in_full(ip: Ipv6Addr) -> String {
    ip.segments().map(|group| format!("{group:x}")).join(":")
}
