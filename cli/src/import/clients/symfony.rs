//! Symfony's DSNs, as its `MemcachedAdapter::createConnection` reads them.

use ketama::{Dialect, Server};
use percent_encoding::percent_decode_str;

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, Pool, number};
use super::settings::{Reader, Settings};

const FORM: &str = "this is not memcached://[user:password@]host[:port][/weight], a socket's DSN, or one with ?host[host:port]=weight";

pub fn read(text: &str) -> Result<Pool, Fault> {
    let mut notes = vec!["The key is the one that Symfony stores, with the pool's namespace. Options that the code passes beside the DSN are not seen here.".to_owned()];
    let lines =
        Settings::read(text, Reader::Php).list(&["MEMCACHED_URL", "MEMCACHED_DSN"], &mut notes)?;
    // The servers in host[...] come after every DSN's own.
    let (mut servers, mut more, mut options, mut has_had_none) =
        (Vec::new(), Vec::new(), Vec::new(), false);
    for (line, text) in lines {
        let dsns = text.split(|c: char| c.is_whitespace() || "\"',".contains(c));
        for dsn in dsns.filter(|word| !["", "-", "[", "]"].contains(word)) {
            let Dsn { own, hosts, options: given } =
                Dsn::parse(dsn).ok_or_else(|| Fault::at(line, FORM))?;
            if has_had_none {
                return Err(Fault::at(
                    line,
                    "Symfony loses servers when a DSN follows one that has only host[...]; write them as one",
                ));
            }
            has_had_none = own.is_none();
            // It takes no options from a DSN that has no server of its own.
            options.splice(
                ..0,
                given
                    .into_iter()
                    .filter(|_| own.is_some())
                    .map(|(name, value)| (line, name, value)),
            );
            servers.extend(own);
            more.extend(hosts);
        }
    }
    servers.extend(more);
    Ok(Pool {
        dialect: dialect(&options, &mut notes)?,
        servers,
        notes,
        is_memcached: true,
        sessions: None,
    })
}

struct Dsn {
    own: Option<Server>,
    hosts: Vec<Server>,
    options: Vec<(String, String)>,
}

impl Dsn {
    fn parse(text: &str) -> Option<Self> {
        let rest = text.strip_prefix("memcached:")?;
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let rest = rest.split_once('@').map_or(rest, |(_, rest)| rest);
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (place, weight) = match place.rsplit_once('/').map(|(start, end)| (start, number(end)))
        {
            Some((start, Some(weight))) => (start, weight),
            _ => (place.trim_end_matches('/'), 0),
        };
        let own = if place.is_empty() { None } else { Some(server(place, weight)?) };
        let (mut hosts, mut options) = (Vec::<(String, Server)>::new(), Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let [name, value] =
                [name, value].map(|text| percent_decode_str(text).decode_utf8_lossy().into_owned());
            let Some(host) = name.strip_prefix("host[") else {
                options.push((name.to_ascii_lowercase(), value));
                continue;
            };
            let host = host.strip_suffix(']').filter(|host| !host.contains(']'))?;
            let server = server(
                host.trim_end_matches(':'),
                if value.is_empty() { 0 } else { number(&value)? },
            )?;
            match hosts.iter_mut().find(|(earlier, _)| earlier == host) {
                Some((_, earlier)) => *earlier = server,
                None => hosts.push((host.to_owned(), server)),
            }
        }
        let hosts: Vec<Server> = hosts.into_iter().map(|(_, server)| server).collect();
        (own.is_some() || !hosts.is_empty()).then_some(Self { own, hosts, options })
    }
}

fn server(place: &str, weight: u32) -> Option<Server> {
    Some(Server::new(Endpoint::parse(place)?.address(Some(11211)), weight.max(1).into()))
}

/// The options are set in turn, after libketama's mode unless one of them is about that.
fn dialect(options: &[(usize, String, String)], notes: &mut Vec<String>) -> Result<String, Fault> {
    const COMPATIBLE: (&str, &str) = ("libmemcached", "md5");
    const PLAIN: (&str, &str) = ("libmemcached-modula", "one_at_a_time");
    let (mut name, mut hash) = if options.iter().any(|option| option.1 == "libketama_compatible") {
        PLAIN
    } else {
        COMPATIBLE
    };
    for (place, (line, option, value)) in options.iter().enumerate() {
        let refusal = || Err(Fault::cannot_follow(*line, option, "no dialect has that value"));
        let is_on = value.starts_with(|c| ('1'..='9').contains(&c));
        match (option.as_str(), value.to_ascii_lowercase().as_str()) {
            _ if options[..place].iter().any(|earlier| earlier.1 == *option) => {}
            ("libketama_compatible", _) => (name, hash) = if is_on { COMPATIBLE } else { PLAIN },
            ("distribution", "modula") => name = "libmemcached-modula",
            ("distribution", "consistent") => name = "libmemcached-consistent",
            ("hash", "default") => hash = "one_at_a_time",
            ("hash", "crc") => hash = "crc32",
            ("hash", _)
                if format!("libmemcached hash={value}").parse::<Dialect>().is_ok()
                    && !value.contains(char::is_whitespace) =>
            {
                hash = value
            }
            ("distribution" | "hash", _) => return refusal(),
            ("sort_hosts", _) if is_on => return refusal(),
            ("prefix_key", _) => notes.push(
                "The prefix_key is stored but not hashed: give it as --key-prefix.".to_owned(),
            ),
            _ => {}
        }
    }
    Ok(format!("{name} hash={hash}"))
}
