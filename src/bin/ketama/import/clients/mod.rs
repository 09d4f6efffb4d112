//! What each client makes of a connection string.

mod arrays;
mod connection;
mod php;
mod settings;
pub mod symfony;

use std::net::{IpAddr, Ipv6Addr};

use ketama::{Dialect, Server};

use super::endpoint::Endpoint;
use super::pool::{Fault, Pool};
use connection::Entry;
use settings::Settings;

pub const NAMES: &str = "php-session, php-memcache-session, php-memcached, symfony, pylibmc, or a client's dialect such as \
    dalli, python-memcached, predis, spymemcached or libmemcached-consistent";

/// How a client reads the entries of its list.
#[derive(Clone, Copy)]
struct Syntax {
    default_port: u16,
    colon_weight: Weight,
    url_weight: Weight,
    spelling: Spelling,
    /// Why a comma may not stand between its servers.
    against_commas: Option<&'static str>,
    note: Option<&'static str>,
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
    ZeroForDefaultPort,
    /// Dalli drops one pair of brackets, but not a URL's.
    UrlKeepsBrackets,
}

const USUAL: Syntax = Syntax {
    default_port: 11211,
    colon_weight: Weight::Refused,
    url_weight: Weight::Refused,
    spelling: Spelling::Usual,
    against_commas: None,
    note: None,
};
const AS_WRITTEN: Syntax = Syntax { spelling: Spelling::AsWritten, ..USUAL };
const JAVA: Syntax = Syntax { spelling: Spelling::Java, ..USUAL };
const PECL: Syntax = Syntax { url_weight: Weight::Taken, ..USUAL };
const PREDIS: Syntax = Syntax { default_port: 6379, ..PECL };
const LIBMEMCACHED: Syntax = Syntax {
    colon_weight: Weight::TakenButForSockets,
    spelling: Spelling::ZeroForDefaultPort,
    ..USUAL
};

/// By dialect; any other has the usual syntax.
const SYNTAXES: &[(&str, Syntax)] = &[
    ("libketama", AS_WRITTEN),
    ("stable", AS_WRITTEN),
    ("sockiopool", AS_WRITTEN),
    ("hash_ring", AS_WRITTEN),
    (
        "uhashring",
        Syntax {
            note: Some(
                "This is uhashring with hash_fn=\"ketama\". It is not that library's default ring, which no dialect follows.",
            ),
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
            against_commas: Some(
                "to XMemcached a comma joins a server and its standby; list only the first of each pair",
            ),
            ..JAVA
        },
    ),
];

pub fn read(text: &str, client: &str) -> Result<Pool, Fault> {
    const BY_DEFAULT: &str = "This is the client's default. If the code sets a ketama option, give --from libmemcached or libmemcached-consistent.";
    // An array has no setting's name, though it may have equals signs.
    let array = arrays::entries(text);
    let settings = Settings::read(if array.is_some() { "" } else { text });
    let (dialect, note) = match client {
        "php-session" => return memcached_sessions(&settings),
        "php-memcache-session" => return memcache_sessions(&settings),
        "php-memcached" => (php::memcached_dialect(&settings)?, Some(BY_DEFAULT)),
        "pylibmc" => ("libmemcached-modula", Some(BY_DEFAULT)),
        "pecl-memcache" => (php::memcache_dialect(&settings)?, None),
        "elasticache" => {
            return Err(Fault::new(
                "ElastiCache's node list does not say how keys are hashed; give --from the client that reads it, such as spymemcached or php-memcached",
            ));
        }
        _ => (client, None),
    };
    let mut pool = Pool {
        dialect: dialect.to_owned(),
        servers: Vec::new(),
        notes: note.into_iter().map(String::from).collect(),
        dry_run: (!dialect.starts_with("predis")).then_some(""),
    };
    let syntax = syntax_of(dialect)?.1;
    if let Some((cause, (line, _))) =
        syntax.against_commas.zip((1..).zip(text.lines()).find(|(_, line)| line.contains(',')))
    {
        return Err(Fault::at(line, cause));
    }
    pool.notes.extend(syntax.note.map(String::from));
    let names = ["MEMCACHE_SERVERS", "session.save_path", "memcache.session_save_path"];
    let entries = match array {
        Some(entries) => entries?,
        None => connection::entries(&settings.list(&names, &mut pool.notes)?)?,
    };
    if matches!(syntax.spelling, Spelling::Java)
        && entries.iter().any(|entry| entry.is_elasticache_node)
    {
        pool.notes.push("This is Amazon's Java client up to 1.1.2, which hashes each node's IP address. From 1.2.0 on it hashes with SHA-384, which no dialect follows.".into());
    }
    if syntax.url_weight == Weight::Ignored
        && entries.iter().any(|entry| entry.url_weight.is_some())
    {
        pool.notes.push("This client ignores weight= in a URL, and so does this. For Symfony's DSN, give --from symfony.".into());
    }
    pool.servers = servers(&entries, dialect)?;
    Ok(pool)
}

fn memcached_sessions(settings: &Settings<'_>) -> Result<Pool, Fault> {
    php::require_handler(settings, "memcached")?;
    let dialect = php::memcached_session_dialect(settings)?;
    let mut notes = vec!["The key is the session id, without its prefix. This is php-memcached 3.2, with default memcached.sess_* settings unless given; older versions may differ.".to_owned()];
    let lines = settings.list(&["session.save_path", "MEMCACHE_SERVERS"], &mut notes)?;
    // Anything but a plain value, such as a node list or source code, is not what PHP was given.
    let mut servers = match lines[..] {
        [line] if !line.1.contains(['|', '"', '\'', '(']) => php::save_path(line, &mut notes)?,
        _ => {
            let entries = connection::entries(&lines)?;
            if let Some(url) = entries.iter().find(|entry| entry.is_url) {
                return Err(Fault::at(url.line, php::NO_URLS));
            }
            servers(&entries, dialect)?
        }
    };
    // The handler chooses its distribution after it has added the servers, too late for their weights.
    if dialect == "libmemcached-consistent" {
        servers = servers.iter().map(|server| Server::new(server.address(), 1)).collect();
    }
    Ok(Pool {
        dialect: dialect.to_owned(),
        servers,
        notes,
        dry_run: Some(" --key-prefix memc.sess.key."),
    })
}

fn memcache_sessions(settings: &Settings<'_>) -> Result<Pool, Fault> {
    php::require_handler(settings, "memcache")?;
    let dialect = format!("{} key_suffix=-0", php::memcache_dialect(settings)?);
    let mut notes = vec!["The key is the session id. The client reads from this server, and by default writes to a second too.".to_owned()];
    let lines = settings.list(
        &["memcache.session_save_path", "session.save_path", "MEMCACHE_SERVERS"],
        &mut notes,
    )?;
    // Only an & sets off options, so the one after "&amp;" has another name.
    let texts: Vec<String> = lines.iter().map(|(_, text)| text.replace("&amp;", "&amp_")).collect();
    if lines.iter().any(|(_, text)| text.contains("&amp;")) {
        notes.push("PECL memcache ignores each option that follows \"&amp;\", and so does this. Writing & instead may move keys.".into());
    }
    let lines: Vec<_> =
        lines.iter().zip(&texts).map(|(&(line, _), text)| (line, &**text)).collect();
    if let Some(&(line, _)) =
        lines.iter().find(|(_, text)| text.trim_end_matches(';').contains(';'))
    {
        return Err(Fault::at(
            line,
            "PECL memcache sets off servers only by commas and blanks, and fails on a semicolon",
        ));
    }
    let entries = connection::entries(&lines)?;
    if let Some(entry) = entries.iter().find(|entry| entry.endpoint.lacks_port()) {
        return Err(Fault::at(entry.line, "PECL memcache needs a port here"));
    }
    Ok(Pool { servers: servers(&entries, &dialect)?, dialect, notes, dry_run: Some("") })
}

fn syntax_of(dialect: &str) -> Result<(Dialect, Syntax), Fault> {
    let unknown = |_| {
        Fault::new(format!("--from takes twemproxy, nginx, haproxy, haproxy-3.0, redis, {NAMES}"))
    };
    let dialect: Dialect = dialect.parse().map_err(unknown)?;
    Ok((
        dialect,
        SYNTAXES
            .iter()
            .find(|(name, _)| *name == dialect.name())
            .map_or(USUAL, |(_, syntax)| *syntax),
    ))
}

fn servers(entries: &[Entry<'_>], dialect: &str) -> Result<Vec<Server>, Fault> {
    let (dialect, syntax) = syntax_of(dialect)?;
    entries
        .iter()
        .map(|entry| {
            syntax
                .server(entry, dialect.default_weight())
                .map_err(|cause| Fault::at(entry.line, cause))
        })
        .collect()
}

impl Syntax {
    fn server(&self, entry: &Entry<'_>, default_weight: u64) -> Result<Server, &'static str> {
        let taken = |weight: Option<u64>, how, refusal| match how {
            Weight::Refused if weight.is_some() => Err(refusal),
            Weight::Ignored => Ok(None),
            Weight::TakenButForSockets if matches!(entry.endpoint, Endpoint::Socket(_)) => Ok(None),
            _ => Ok(weight),
        };
        let weight =
            taken(entry.weight, self.colon_weight, "this client takes no weight after a colon")?
                .or(taken(
                    entry.url_weight,
                    self.url_weight,
                    "this client takes no weight in a URL",
                )?);
        let server = Server::new(
            entry.endpoint.address(Some(self.default_port)),
            weight.unwrap_or(default_weight),
        );
        let Endpoint::Host(host, written_port) = entry.endpoint else { return Ok(server) };
        let port = written_port.unwrap_or(self.default_port);
        Ok(match (self.spelling, entry.ip, host.parse()) {
            (Spelling::Java, _, Ok(IpAddr::V6(ip))) => {
                server.named(format!("[{}]:{port}", in_full(ip)))
            }
            (Spelling::Java, Some(ip), _) if entry.is_elasticache_node => {
                server.named(format!("{ip}:{port}"))
            }
            (Spelling::Java, Some(ip), _) => server.named(format!("{host}/{ip}:{port}")),
            (Spelling::Java, None, Err(_)) => {
                return Err(
                    "Java hashes a host name with its IP address, and nothing is resolved here; write host/ip:port",
                );
            }
            (Spelling::ZeroForDefaultPort, ..) if port == 0 => Server::new(
                Endpoint::Host(host, None).address(Some(self.default_port)),
                server.weight(),
            ),
            (Spelling::UrlKeepsBrackets, _, Ok(IpAddr::V6(_))) if entry.is_url => {
                server.named(format!("[[{host}]]:{port}"))
            }
            (Spelling::AsWritten, ..) if written_port.is_none() => {
                server.named(entry.endpoint.address(None))
            }
            _ => server,
        })
    }
}

fn in_full(ip: Ipv6Addr) -> String {
    ip.segments().map(|group| format!("{group:x}")).join(":")
}
