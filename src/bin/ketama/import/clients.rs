//! What each client makes of a connection string.

use std::net::{IpAddr, Ipv6Addr};

use ketama::{Dialect, Server};

use super::connection::{self, Entry};
use super::endpoint::Endpoint;
use super::pool::{Fault, Pool};

pub const NAMES: &str = "php-session, php-memcache-session, php-memcached, pylibmc, or a client's dialect such as dalli, \
    python-memcached, predis, spymemcached or libmemcached-consistent";

pub fn read(text: &str, client: &str) -> Result<Pool, Fault> {
    let settings = connection::settings(text);
    let last = |name: &str| settings.iter().rfind(|setting| setting.1 == name);
    // A setting as one of the values known; the first is the default.
    let choice = |name: &str, values: &[&str]| match last(name) {
        Some(&(line, _, value)) => values
            .iter()
            .position(|known| known.split('|').any(|word| word.eq_ignore_ascii_case(value)))
            .ok_or_else(|| Fault::cannot_follow(line, name, "its value is not known")),
        None => Ok(0),
    };
    if let Some(&(line, name, handler)) = last("session.save_handler")
        && [("php-session", "memcached"), ("php-memcache-session", "memcache")]
            .iter()
            .any(|&(kind, own)| client == kind && !handler.eq_ignore_ascii_case(own))
    {
        let why = "memcached goes with --from php-session, memcache with php-memcache-session, and no other has a pool";
        return Err(Fault::cannot_follow(line, name, why));
    }
    let (dialect, note) = match client {
        "php-session" => (
            match (
                choice("memcached.sess_consistent_hash", &["1|on|true|yes", "0|off|false|no|"])?,
                choice("memcached.sess_consistent_hash_type", &["ketama", "ketama_weighted"])?,
            ) {
                (0, 0) => "libmemcached-consistent",
                (0, _) => "libmemcached",
                _ => "libmemcached-modula",
            },
            Some(
                "The key is the session id, without its prefix. This is php-memcached 3.2, with default memcached.sess_* settings unless given; older versions may differ.",
            ),
        ),
        "php-memcache-session" => (
            match (
                choice("memcache.hash_strategy", &["consistent", "standard"])?,
                choice("memcache.hash_function", &["crc32", "fnv"])?,
            ) {
                (0, 0) => "pecl-memcache key_suffix=-0",
                (0, _) => "pecl-memcache hash=fnv1a_32 key_suffix=-0",
                (_, 0) => "pecl-memcache-standard key_suffix=-0",
                _ => "pecl-memcache-standard hash=fnv1a_15 key_suffix=-0",
            },
            Some(
                "The key is the session id. The client reads from this server, and by default writes to a second too.",
            ),
        ),
        "php-memcached" | "pylibmc" => (
            "libmemcached-modula",
            Some(
                "This is the client's default, hash % n. With a ketama option, give --from libmemcached or libmemcached-consistent.",
            ),
        ),
        "python-memcached" => (
            client,
            Some(
                "This is version 1.62. 1.59 places 1 key in 32,768 otherwise, as --from pecl-memcache-standard does.",
            ),
        ),
        "predis" => {
            (client, Some("This is Predis on PHP 8.2. PHP 8.4 rounds a few weights otherwise."))
        }
        "elasticache" => {
            return Err(Fault::new(
                "ElastiCache's node list does not say how keys are hashed; give --from the client that reads it, such as spymemcached or php-memcached",
            ));
        }
        _ => (client, None),
    };
    let unknown = || {
        Fault::new(format!("--from takes twemproxy, nginx, haproxy, haproxy-3.0, redis, {NAMES}"))
    };
    let parsed: Dialect = dialect.parse().map_err(|_| unknown())?;
    let entries = connection::entries(
        text,
        &["memcache.session_save_path", "session.save_path", "MEMCACHE_SERVERS"],
    )?;
    if parsed.name() == "xmemcached"
        && let Some((line, _)) = (1..).zip(text.lines()).find(|(_, line)| line.contains(','))
    {
        return Err(Fault::at(
            line,
            "to XMemcached a comma joins a server and its standby; list only the first of each pair",
        ));
    }
    let servers = entries
        .iter()
        .map(|entry| server(entry, client, parsed).map_err(|cause| Fault::at(entry.line, cause)));
    Ok(Pool {
        dialect: dialect.to_owned(),
        servers: servers.collect::<Result<_, _>>()?,
        notes: note.into_iter().map(String::from).collect(),
    })
}

fn server(entry: &Entry<'_>, client: &str, dialect: Dialect) -> Result<Server, &'static str> {
    let (default_weight, dialect) = (dialect.default_weight(), dialect.name());
    let is_predis = dialect.starts_with("predis");
    let takes_url_weight = is_predis || dialect.starts_with("pecl");
    let weight = match (entry.weight, entry.url_weight) {
        _ if entry.is_url && client == "php-session" => {
            return Err(
                "php-memcached takes no URL here; for PECL memcache, give --from php-memcache-session",
            );
        }
        _ if entry.endpoint.lacks_port() && client == "php-memcache-session" => {
            return Err("PECL memcache needs a port here");
        }
        (Some(_), _) if dialect != "dalli" && !dialect.starts_with("libmemcached") => {
            return Err("this client takes no weight after a colon");
        }
        (_, Some(_)) if !takes_url_weight && dialect != "dalli" => {
            return Err("this client takes no weight in a URL");
        }
        // The session handler chooses its distribution after it has added the servers.
        _ if client == "php-session" && dialect == "libmemcached-consistent" => None,
        // `/path:0` is libmemcached's way to write a socket, not a weight.
        (Some(_), _) if dialect != "dalli" && matches!(entry.endpoint, Endpoint::Socket(_)) => None,
        (weight, url_weight) => weight.or(url_weight.filter(|_| takes_url_weight)),
    };
    let default_port = if is_predis { 6379 } else { 11211 };
    let server =
        Server::new(entry.endpoint.address(Some(default_port)), weight.unwrap_or(default_weight));

    let Endpoint::Host(host, written_port) = entry.endpoint else { return Ok(server) };
    let port = written_port.unwrap_or(default_port);
    Ok(match (dialect, entry.ip, host.parse()) {
        ("spymemcached" | "xmemcached", _, Ok(IpAddr::V6(ip))) => {
            server.named(format!("[{}]:{port}", in_full(ip)))
        }
        ("spymemcached" | "xmemcached", Some(ip), _) => server.named(format!("{host}/{ip}:{port}")),
        ("spymemcached" | "xmemcached", None, Err(_)) => {
            return Err(
                "Java hashes a host name with its IP address, and nothing is resolved here; write host/ip:port",
            );
        }
        ("libmemcached" | "libmemcached-consistent", ..) if port == 0 => {
            Server::new(Endpoint::Host(host, None).address(Some(11211)), server.weight())
        }
        // Dalli drops one pair of brackets, but not a URL's.
        ("dalli", _, Ok(IpAddr::V6(_))) if entry.is_url => {
            server.named(format!("[[{host}]]:{port}"))
        }
        ("libketama" | "stable" | "sockiopool" | "uhashring" | "hash_ring", ..)
            if written_port.is_none() =>
        {
            server.named(entry.endpoint.address(None))
        }
        _ => server,
    })
}

fn in_full(ip: Ipv6Addr) -> String {
    ip.segments().map(|group| format!("{group:x}")).join(":")
}
