//! Connection strings: servers as words, in any of the forms that clients take.

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::settings::{Line, uncommented};

const SCHEMES: [&str; 8] =
    ["tcp", "udp", "tls", "unix", "memcached", "memcache", "redis", "rediss"];

pub struct Entry<'a> {
    pub line: usize,
    pub endpoint: Endpoint<'a>,
    /// The address that its host name has, where the list says.
    pub ip: Option<&'a str>,
    pub is_elasticache_node: bool,
    pub is_url: bool,
    /// After a colon.
    pub weight: Option<u64>,
    /// After `?weight=`.
    pub url_weight: Option<u64>,
    /// In a pair or a map.
    pub field_weight: Option<u64>,
}

impl<'a> Entry<'a> {
    pub fn new(line: usize, endpoint: Endpoint<'a>) -> Self {
        Self {
            line,
            endpoint,
            ip: None,
            is_elasticache_node: false,
            is_url: false,
            weight: None,
            url_weight: None,
            field_weight: None,
        }
    }
}

/// Whether a bare word stands before an entry with no comma between, as the name of a command or of a
/// function would. A host with no port looks the same, but not among hosts that have one.
fn starts_with_code(field: &str) -> bool {
    let Some((word, rest)) = field.trim().split_once([' ', '\t', '(']) else { return false };
    let is_bare = !word.is_empty() && !word.contains([':', '/', '|', '[', '"', '\'']);
    is_bare && rest.contains([':', '/', '"', '\''])
}

/// Among hosts with ports, a word with no digit or dot is one only if a separator joins it to them.
fn has_stray_word(line: &str) -> bool {
    let is_bare = |word: &str| {
        word != "localhost" && word.chars().all(|c| c.is_alphabetic() || "-_'!?".contains(c))
    };
    let after_a_semicolon = line.split("; ").skip(1).flat_map(|rest| rest.split([',', ' ']).next());
    line.split_whitespace().chain(after_a_semicolon).any(|word| !word.is_empty() && is_bare(word))
}

/// Of a list that is no literal.
pub fn entries<'a>(lines: &[Line<'a>]) -> Result<Vec<Entry<'a>>, Fault> {
    read(uncommented(lines), false)
}

/// Of one of a literal's strings.
pub fn in_string(line: Line<'_>) -> Result<Vec<Entry<'_>>, Fault> {
    read(vec![line], true)
}

/// One address, with no weight and no URL.
pub fn plain_address((line, text): Line<'_>) -> Option<Entry<'_>> {
    entry(line, text).filter(|entry| !entry.is_url && entry.weight.is_none())
}

fn read(lines: Vec<Line<'_>>, is_quoted: bool) -> Result<Vec<Entry<'_>>, Fault> {
    let has = |lines: &[Line<'_>], test: fn(&str) -> bool| lines.iter().any(|(_, text)| test(text));
    // libmemcached's own string has quotation marks round a socket's path.
    let may_quote = has(&lines, |text| text.starts_with("--"));
    let has_ports = has(&lines, |text| text.contains(':'));
    // ElastiCache frames its node list with a header, a version number and END.
    let is_framed = has(&lines, |text| text.contains('|'));
    let is_frame = |line: &str| {
        line.starts_with("CONFIG ")
            || line.starts_with("VALUE ")
            || line == "END"
            || number::<u64>(line).is_some()
    };
    let (mut entries, mut has_had_password) = (Vec::new(), false);
    for (line, text) in lines.into_iter().filter(|(_, line)| !is_framed || !is_frame(line)) {
        if text.split([',', ';']).any(starts_with_code)
            || (text.contains(['"', '\'']) && !may_quote)
            || (has_ports && !is_quoted && has_stray_word(text))
        {
            return Err(Fault::at(
                line,
                "a word beside the servers may not be one; give the list alone, with commas, and a port on each host",
            ));
        }
        let words = text.split(|c: char| c.is_whitespace() || ",;\"'()".contains(c));
        for word in words.filter(|word| !["", "[", "]"].contains(word)) {
            if word.contains("host[") || word.contains("host%5") {
                return Err(Fault::at(
                    line,
                    "this is Symfony's DSN, with more servers in host[...]; give --from symfony",
                ));
            }
            let place = word.strip_prefix("memcached://").and_then(|rest| rest.split('?').next());
            if place.and_then(|place| number::<u64>(place.rsplit_once('/')?.1)).is_some() {
                return Err(Fault::at(
                    line,
                    "this is Symfony's DSN, with a weight after the slash; give --from symfony",
                ));
            }
            let form = "an entry is not host[:port[:weight]], a path, host|ip|port or a URL with its special characters %-encoded; give the list alone";
            // What follows a password might be the rest of it.
            let entry = entry(line, word).filter(|entry| entry.is_url || !has_had_password);
            // A number alone is a weight or a port that has come adrift.
            let entry = entry.filter(|_| number::<u64>(word).is_none());
            has_had_password |= word.contains("password=") || word.contains("auth=");
            entries.push(entry.ok_or_else(|| Fault::at(line, form))?);
        }
    }
    Ok(entries)
}

fn entry(line: usize, word: &str) -> Option<Entry<'_>> {
    let plain = |endpoint| Entry::new(line, endpoint);
    if let [host, ip, port] = word.split('|').collect::<Vec<_>>()[..] {
        let Endpoint::Host(host, None) = Endpoint::parse(host)? else { return None };
        return Some(Entry {
            ip: as_ip(ip),
            is_elasticache_node: true,
            ..plain(Endpoint::Host(host, Some(number(port)?)))
        });
    }
    if let Some((scheme, rest)) = word.split_once("://") {
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (place, path) = if scheme == "unix" {
            (place.trim_end_matches(":0"), "")
        } else {
            place.split_once('/').unwrap_or((place, ""))
        };
        // With an `@` further on, what looks like the host may be part of a password.
        if !SCHEMES.contains(&scheme) || path.contains('@') || query.contains('@') {
            return None;
        }
        let weight = query.rsplit('&').find_map(|setting| setting.strip_prefix("weight="));
        let url_weight = weight.map_or(Some(None), |weight| number(weight).map(Some))?;
        return Some(Entry {
            is_url: true,
            url_weight,
            ..plain(Endpoint::parse(place.rsplit('@').next()?)?)
        });
    }
    // libmemcached's configuration string.
    if let Some(rest) =
        ["--SERVER=", "--SOCKET="].iter().find_map(|option| word.strip_prefix(option))
    {
        let (place, weight) = rest
            .split_once("/?")
            .map_or(Some((rest, None)), |(place, weight)| Some((place, Some(number(weight)?))))?;
        return Some(Entry { weight, ..plain(Endpoint::parse(place)?) });
    }
    // Java's `host/ip:port`.
    if let Some((host, (ip, port))) =
        word.split_once('/').and_then(|(host, rest)| Some((host, rest.rsplit_once(':')?)))
        && let (Some(Endpoint::Host(host, None)), Some(ip)) = (Endpoint::parse(host), as_ip(ip))
    {
        return Some(Entry { ip: Some(ip), ..plain(Endpoint::Host(host, Some(number(port)?))) });
    }
    let word = ["unix:", "inet:", "inet6:"]
        .iter()
        .find_map(|family| word.strip_prefix(family))
        .unwrap_or(word);
    Endpoint::parse(word).map(plain).or_else(|| {
        let (place, weight) = word.rsplit_once(':')?;
        Some(Entry {
            weight: Some(number(weight)?),
            ..plain(Endpoint::parse(place).filter(|endpoint| !endpoint.lacks_port())?)
        })
    })
}

fn as_ip(text: &str) -> Option<&str> {
    text.parse::<std::net::Ipv4Addr>().ok().map(|_| text)
}
