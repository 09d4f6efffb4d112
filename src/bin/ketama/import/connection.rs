//! Connection strings: lists of servers, in any of the forms that clients take.

use super::endpoint::Endpoint;
use super::pool::{Fault, number};

const SCHEMES: [&str; 8] =
    ["tcp", "udp", "tls", "unix", "memcached", "memcache", "redis", "rediss"];

/// A setting's line, name and value.
pub type Setting<'a> = (usize, &'a str, &'a str);

pub struct Entry<'a> {
    pub line: usize,
    pub endpoint: Endpoint<'a>,
    /// The address that its host name has, where the list says.
    pub ip: Option<&'a str>,
    pub is_url: bool,
    /// After a colon.
    pub weight: Option<u64>,
    /// After `?weight=`.
    pub url_weight: Option<u64>,
}

fn content(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', ';']))
}

/// As in a php.ini, a php-fpm pool, an environment file, Apache's configuration or a Dockerfile.
fn split_setting(text: &str) -> Option<(&str, &str)> {
    match text.split_once(char::is_whitespace) {
        Some(("php_value" | "php_admin_value" | "SetEnv" | "ENV" | "export", rest)) => {
            let (name, value) = rest.trim_start().split_once([' ', '\t', '='])?;
            Some((name, value.trim_start_matches([' ', '='])))
        }
        _ => text.split_once('='),
    }
}

/// Whether a bare word stands before an entry with no comma between, as the name of a command or of a
/// function would. A host with no port looks the same, but not among hosts that have one.
fn starts_with_code(field: &str) -> bool {
    let Some((word, rest)) = field.trim().split_once([' ', '\t', '(']) else { return false };
    let is_bare = !word.is_empty() && !word.contains([':', '/', '|', '[', '"', '\'']);
    is_bare && rest.contains([':', '/', '"', '\''])
}

/// The lines that give a name a value.
pub fn settings(text: &str) -> Vec<Setting<'_>> {
    let setting = |(line, text)| -> Option<Setting<'_>> {
        let (name, value) = split_setting(text)?;
        let name = name.trim();
        let name = name
            .strip_suffix(']')
            .and_then(|name| name.split_once('['))
            .map_or(name, |(_, inside)| inside);
        let value = match value.trim().split_at_checked(1) {
            Some((quote @ ("\"" | "'"), rest)) => rest.split(quote).next()?,
            _ => value.split(" ;").next()?.split(" #").next()?.trim(),
        };
        name.chars()
            .all(|c| c.is_ascii_alphanumeric() || "._".contains(c))
            .then_some((line, name, value))
    };
    content(text).filter_map(setting).collect()
}

/// The list in the last setting of one of those names, or in the only setting, or else in the whole text.
pub fn entries<'a>(text: &'a str, names: &[&str]) -> Result<Vec<Entry<'a>>, Fault> {
    let settings = settings(text);
    let named = names.iter().find_map(|name| settings.iter().rfind(|setting| setting.1 == *name));
    let lines: Vec<(usize, &str)> = match (named, &settings[..]) {
        (Some(&(line, _, value)), _) => vec![(line, value)],
        (None, &[(line, name, value)])
            if content(text).count() == 1 && name.to_ascii_lowercase().contains("serv") =>
        {
            vec![(line, value)]
        }
        (None, []) => content(text).collect(),
        (None, _) => {
            return Err(Fault::new(
                "none of these settings is known as the list of servers; give the list alone",
            ));
        }
    };
    // ElastiCache frames its node list with a header, a version number and END.
    let is_framed = text.contains('|');
    let is_frame = |line: &str| {
        line.starts_with("CONFIG ")
            || line.starts_with("VALUE ")
            || line == "END"
            || number::<u64>(line).is_some()
    };
    let (mut entries, mut has_had_password) = (Vec::new(), false);
    for (line, text) in lines.into_iter().filter(|(_, line)| !is_framed || !is_frame(line)) {
        if text.split([',', ';']).any(starts_with_code) {
            return Err(Fault::at(
                line,
                "a word before the servers may not be one; give the list alone, with commas",
            ));
        }
        let words = text.split(|c: char| c.is_whitespace() || ",;\"'()".contains(c));
        for word in words.filter(|word| !["", "[", "]"].contains(word)) {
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
    let plain = |endpoint| Entry {
        line,
        endpoint,
        ip: None,
        is_url: false,
        weight: None,
        url_weight: None,
    };
    if let [host, ip, port] = word.split('|').collect::<Vec<_>>()[..] {
        let Endpoint::Host(host, None) = Endpoint::parse(host)? else { return None };
        return Some(Entry { ip: as_ip(ip), ..plain(Endpoint::Host(host, Some(number(port)?))) });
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
