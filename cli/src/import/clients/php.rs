//! PHP's two extensions for memcached: their ini settings, and their session handlers.

use ketama::Server;
use ketama_warm::SESSION_PREFIX;

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, Sessions};
use super::settings::{Line, Settings};

pub const NO_URLS: &str =
    "php-memcached takes no URL here; for PECL memcache, give --from php-memcache-session";

pub fn require_handler(settings: &Settings<'_>, own: &str) -> Result<(), Fault> {
    let why = "memcached goes with --from php-session, memcache with php-memcache-session, and no other has a list";
    match settings.get("session.save_handler") {
        Some(handler) if !handler.value.eq_ignore_ascii_case(own) => {
            Err(Fault::cannot_follow(handler.line, "session.save_handler", why))
        }
        _ => Ok(()),
    }
}

pub fn memcached_dialect(settings: &Settings<'_>) -> Result<&'static str, Fault> {
    let is_consistent = settings.is_on("memcached.default_consistent_hash", false)?;
    Ok(if is_consistent { "libmemcached-consistent" } else { "libmemcached-modula" })
}

pub fn memcached_session_dialect(settings: &Settings<'_>) -> Result<&'static str, Fault> {
    let kind =
        settings.choice("memcached.sess_consistent_hash_type", &["ketama", "ketama_weighted"])?;
    let is_consistent = settings.is_on("memcached.sess_consistent_hash", true)?;
    Ok(if is_consistent {
        ["libmemcached-consistent", "libmemcached"][kind]
    } else {
        "libmemcached-modula"
    })
}

pub fn memcached_sessions(settings: &Settings<'_>) -> Result<Sessions, Fault> {
    let key_prefix =
        settings.get("memcached.sess_prefix").map_or(SESSION_PREFIX, |prefix| prefix.value);
    let replicas = settings.count("memcached.sess_number_of_replicas", 0)?;
    Ok(Sessions { key_prefix: key_prefix.into(), copies: replicas + 1 })
}

pub fn memcache_sessions(settings: &Settings<'_>) -> Result<Sessions, Fault> {
    let copies = settings.count("memcache.session_redundancy", 2)?;
    Ok(Sessions { key_prefix: String::new(), copies: copies.max(1) })
}

pub fn memcache_dialect(settings: &Settings<'_>) -> Result<&'static str, Fault> {
    let strategy = settings.choice("memcache.hash_strategy", &["consistent", "standard"])?;
    let function = settings.choice("memcache.hash_function", &["crc32", "fnv"])?;
    Ok([
        ["pecl-memcache", "pecl-memcache hash=fnv1a_32"],
        ["pecl-memcache-standard", "pecl-memcache-standard hash=fnv1a_15"],
    ][strategy][function])
}

/// php-memcached's `session.save_path`, read as libmemcached does: only commas separate servers, and
/// of each it takes the host, the digits of the port, and those after a blank or a second colon.
pub fn save_path((line, path): Line<'_>, notes: &mut Vec<String>) -> Result<Vec<Server>, Fault> {
    fn digits(text: &str) -> &str {
        &text[..text.bytes().take_while(u8::is_ascii_digit).count()]
    }
    let fault = |cause| Fault::at(line, cause);
    if path.contains("://") {
        return Err(fault(NO_URLS));
    }
    let mut servers = Vec::new();
    for entry in path.strip_suffix(',').unwrap_or(path).split(',') {
        let entry = entry.strip_prefix(char::is_whitespace).unwrap_or(entry);
        let after_brackets = entry.find(']').filter(|_| entry.starts_with('[')).unwrap_or(0);
        let (host, rest) = entry.split_at(
            entry[after_brackets..].find(':').map_or(entry.len(), |colon| after_brackets + colon),
        );
        let rest = rest.strip_prefix(':').unwrap_or(rest);
        let malformed = || {
            fault(
                "an entry is not host[:port[:weight]] or a path; give the list alone, with commas and no other words",
            )
        };
        let port =
            if rest.is_empty() { 0 } else { digits(rest).parse().map_err(|_| malformed())? };
        let endpoint = match Endpoint::parse(host).ok_or_else(malformed)? {
            Endpoint::Host(host, _) => {
                Endpoint::Host(host, Some(if port == 0 { 11211 } else { port }))
            }
            socket => socket,
        };
        let weight = rest
            .split_once(' ')
            .or(rest.split_once(':'))
            .and_then(|(_, weight)| digits(weight.trim_start()).parse::<u32>().ok());
        servers.push(Server::new(endpoint.address(None), weight.unwrap_or(0).max(1).into()));
        if rest
            .split([';', ' ', '\t'])
            .skip(1)
            .any(|more| more.contains(|c: char| !c.is_ascii_digit()))
        {
            notes.push(format!("Only a comma separates servers here, so PHP uses {} and none of those after it up to the next comma.", endpoint.address(None)));
        }
    }
    Ok(servers)
}
