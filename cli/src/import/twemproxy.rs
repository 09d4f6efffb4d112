//! nutcracker.yml.

use std::collections::HashSet;

use ketama::{Dialect, Server};

use super::endpoint::Endpoint;
use super::pool::{Fault, Pool, Pools, number};
use super::tree::{Node, Value};
use super::yaml;

const HARMLESS: [&str; 14] = [
    "listen",
    "timeout",
    "backlog",
    "client_connections",
    "redis",
    "tcpkeepalive",
    "reuseport",
    "redis_auth",
    "redis_db",
    "preconnect",
    "server_connections",
    "server_retry_timeout",
    "server_failure_limit",
    "auto_eject_hosts",
];

pub fn read(text: &str) -> Result<Pools, Fault> {
    let root = yaml::parse(text)?;
    let pools = root.entries().iter().filter(|[_, body]| !body.entries().is_empty());
    Ok(pools.map(|[name, body]| (name.text().unwrap_or_default().to_owned(), pool(body))).collect())
}

fn pool(body: &Node) -> Result<Pool, Fault> {
    let (mut name, mut options, mut seen) = ("twemproxy", String::new(), HashSet::new());
    let (mut servers, mut notes) = (Vec::new(), Vec::new());
    for [key, value] in body.entries() {
        let (setting, text) = (key.text().unwrap_or_default(), value.text().unwrap_or_default());
        let refusal = |why| Err(Fault::cannot_follow(key.line, setting, why));
        match (setting, &value.value) {
            _ if !seen.insert(setting) => return refusal("it is given twice"),
            ("servers", Value::List(entries)) => servers = entries.iter().map(server).collect::<Result<_, _>>()?,
            ("servers", _) => return refusal("it is not a list"),
            ("distribution", _) => match text {
                "ketama" => {}
                "modula" => name = "twemproxy-modula",
                _ => return refusal("only ketama and modula give a key one place; random does not"),
            },
            ("hash" | "hash_tag", _) => {
                options += &format!(" {setting}={text}");
                if text.contains(' ') || (setting == "hash_tag" && text.len() != 2) || format!("twemproxy{options}").parse::<Dialect>().is_err() {
                    return refusal("it is not one of twemproxy's hashes, or a tag of two visible characters");
                }
            }
            ("auto_eject_hosts", _) if text == "true" => notes.push("twemproxy rebuilds this pool while a server is ejected; this is the pool with all of them up.".to_owned()),
            _ if HARMLESS.contains(&setting) => {}
            _ => return refusal("twemproxy 0.5.0 has no such setting, so its effect on placement is unknown"),
        }
    }
    if servers.is_empty() {
        return Err(Fault::at(body.line, "this pool has no servers"));
    }
    let is_redis = body
        .entries()
        .iter()
        .any(|[key, value]| (key.text(), value.text()) == (Some("redis"), Some("true")));
    Ok(Pool {
        dialect: format!("{name}{options}"),
        servers,
        notes,
        is_memcached: !is_redis,
        sessions: None,
    })
}

fn server(entry: &Node) -> Result<Server, Fault> {
    let parse = |text: &str| {
        let (text, name) =
            text.rsplit_once(' ').map_or((text, None), |(text, name)| (text, Some(name)));
        let (written, weight) = text.rsplit_once(':')?;
        let endpoint = Endpoint::parse(written).filter(|endpoint| !endpoint.lacks_port())?;
        let server = Server::new(
            endpoint.address(None),
            number(weight).filter(|&weight: &i32| weight > 0)? as u64,
        );
        // twemproxy hashes the text as it stands, less the default port.
        let unnamed = match endpoint {
            Endpoint::Host(_, Some(11211)) => written.rsplit_once(':')?.0,
            _ => written,
        };
        Some(match name.or((written != server.address()).then_some(unnamed)) {
            Some(name) if name.is_empty() || name.contains(['#', '\t']) => return None,
            Some(name) => server.named(name),
            None => server,
        })
    };
    entry.text().and_then(parse).ok_or_else(|| Fault::at(entry.line, "a server is not `host:port:weight [name]` or `/socket:weight [name]`, with a weight above 0 and a plain name"))
}
