//! Connection strings: servers as words, in any of the forms that clients take.

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::settings::{Line, uncommented};

const SCHEMES: &str =
    "tcp udp tls unix memcached memcache pylibmc djangopylibmc pymemcache redis rediss";

#[derive(Clone, Copy, PartialEq)]
pub enum Form<'a> {
    Plain,
    /// With what follows its question mark.
    Url(&'a str),
    /// `host|ip|port`
    ElastiCacheNode,
    /// With named fields, of which `port` may stand beside a socket.
    Map {
        port: Option<u16>,
    },
}

pub struct Entry<'a> {
    pub line: usize,
    pub endpoint: Endpoint<'a>,
    /// The address that its host name has, where the list says.
    pub ip: Option<&'a str>,
    pub form: Form<'a>,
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
            form: Form::Plain,
            weight: None,
            url_weight: None,
            field_weight: None,
        }
    }

    pub fn is_url(&self) -> bool {
        matches!(self.form, Form::Url(_))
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
    entry(line, text).filter(|entry| !entry.is_url() && entry.weight.is_none())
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
    let mut entries = Vec::new();
    let mut has_had_password = false;
    let mut all_had_logins = true;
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
        let mut last_scheme = None;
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
            if word.starts_with("dns") && word.split(':').next().is_some_and(|it| it.contains('+'))
            {
                return Err(Fault::at(
                    line,
                    "the client finds its servers in DNS, and nothing is resolved here; list the addresses that it finds, with their ports",
                ));
            }
            let form = "an entry is not host[:port[:weight]], a path, host|ip|port or a URL with its special characters %-encoded; give the list alone";
            let entry = match (word.split_once("://"), last_scheme) {
                (Some((scheme, _)), _) if !is_known(scheme) && is_word(scheme) => {
                    return Err(Fault::at(
                        line,
                        format!("{scheme}:// is no scheme of this client's; give the list alone"),
                    ));
                }
                (Some((scheme, _)), _) => {
                    last_scheme = Some(scheme);
                    entry(line, word)
                }
                // In `scheme://a:1,b:2/path?options`, the last host carries the end of the URL.
                (None, Some(scheme)) if word.contains(['/', '?']) && !word.starts_with('/') => {
                    url(line, scheme, word)
                }
                (None, _) => entry(line, word),
            };
            // What follows a password or an option might be the rest of it.
            let follows_option = entries.last().is_some_and(
                |last: &Entry<'_>| matches!(last.form, Form::Url(query) if !query.is_empty()),
            );
            let entry = entry.filter(|entry| {
                entry.is_url()
                    || !(has_had_password || follows_option && entry.endpoint.lacks_port())
            });
            // A login with no scheme might be the rest of a password that holds a comma.
            let has_login = word.contains('@');
            let entry = entry.filter(|_| !has_login || word.contains("://") || all_had_logins);
            all_had_logins &= has_login;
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
            form: Form::ElastiCacheNode,
            ..plain(Endpoint::Host(host, Some(number(port)?)))
        });
    }
    if let Some((scheme, rest)) = word.split_once("://") {
        return url(line, scheme, rest);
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
    // memjs takes `user:password@host:port`.
    if word.contains('@') {
        return url(line, "tcp", word);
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

fn is_known(scheme: &str) -> bool {
    SCHEMES.split(' ').any(|known| known == scheme)
}

/// Only such text is safe to quote in a message.
fn is_word(text: &str) -> bool {
    (1..=20).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_lowercase())
}

/// `rest` is what follows the `://`.
fn url<'a>(line: usize, scheme: &str, rest: &'a str) -> Option<Entry<'a>> {
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (place, path) = if scheme == "unix" || place.starts_with('/') {
        (place.trim_end_matches(":0"), "")
    } else {
        place.split_once('/').unwrap_or((place, ""))
    };
    // With an `@` further on, what looks like the host may be part of a password.
    if !is_known(scheme) || path.contains('@') || query.contains('@') {
        return None;
    }
    let url_weight = match option(query, "weight") {
        Some(weight) => Some(number(weight)?),
        None => None,
    };
    let endpoint = Endpoint::parse(place.rsplit('@').next()?)?;
    Some(Entry { form: Form::Url(query), url_weight, ..Entry::new(line, endpoint) })
}

/// The last value of that name in a URL's query.
pub fn option<'a>(query: &'a str, name: &str) -> Option<&'a str> {
    query.rsplit('&').find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='))
}

fn as_ip(text: &str) -> Option<&str> {
    text.parse::<std::net::Ipv4Addr>().ok().map(|_| text)
}
