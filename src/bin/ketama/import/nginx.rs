//! nginx's upstreams.

use std::path::Path;

use ketama::Server;

use super::endpoint::Endpoint;
use super::nginx_syntax::{self, Directive};
use super::pool::{Fault, Pool, Pools, number};

const HARMLESS: [&str; 9] = [
    "zone",
    "keepalive",
    "keepalive_requests",
    "keepalive_time",
    "keepalive_timeout",
    "resolver",
    "resolver_timeout",
    "ntlm",
    "queue",
];
const HARMLESS_ON_A_SERVER: [&str; 5] =
    ["max_conns", "max_fails", "fail_timeout", "slow_start", "resolve"];

pub fn read(text: &str, directory: Option<&Path>) -> Result<Pools, Fault> {
    // `nginx -T` prints the included files too.
    let is_dump = text.lines().any(|line| line.starts_with("# configuration file "));
    let top = nginx_syntax::parse(text, directory.filter(|_| !is_dump))?;
    let inside = |context: &'static str| {
        top.iter().filter(move |outer| outer.words[0] == context).flat_map(|outer| &outer.block)
    };
    let mut pools = Pools::new();
    for directive in top.iter().chain(inside("http")) {
        pools.extend(name_of(directive).map(|name| (name.to_owned(), pool(directive))));
    }
    let in_http: Vec<String> = pools.iter().map(|(name, _)| name.clone()).collect();
    for directive in inside("stream") {
        let distinct = |name: &str| {
            if in_http.iter().any(|taken| taken == name) {
                format!("stream/{name}")
            } else {
                name.to_owned()
            }
        };
        pools.extend(name_of(directive).map(|name| (distinct(name), pool(directive))));
    }
    // Elsewhere than in an upstream, a missing file can hide only other pools.
    match top
        .iter()
        .chain(inside("http"))
        .chain(inside("stream"))
        .rfind(|directive| directive.words[0] == "include")
    {
        Some(unread) if pools.is_empty() => Err(unread.blame(Fault::at(
            unread.line,
            "there is no upstream, and this include cannot be read",
        ))),
        _ => Ok(pools),
    }
}

fn name_of(directive: &Directive) -> Option<&str> {
    if let [keyword, name] = &directive.words[..]
        && keyword == "upstream"
    {
        Some(name)
    } else {
        None
    }
}

fn pool(upstream: &Directive) -> Result<Pool, Fault> {
    let mut pool = Pool { dialect: String::new(), servers: Vec::new(), notes: Vec::new() };
    let (mut down, mut has_host_name) = (None, false);
    for directive in &upstream.block {
        let refusal =
            |setting, why| directive.blame(Fault::cannot_follow(directive.line, setting, why));
        match directive.words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["hash", _, "consistent"] => pool.dialect = "nginx".to_owned(),
            // nginx's plain hash is Cache::Memcached's, which python-memcached shares.
            ["hash", _] => pool.dialect = "python-memcached".to_owned(),
            ["server", written, ref parameters @ ..] => {
                let server =
                    server(written, parameters).map_err(|(setting, why)| refusal(setting, why))?;
                has_host_name |= !server.address().starts_with('/')
                    && server.address().parse::<std::net::SocketAddr>().is_err();
                if parameters.contains(&"backup") {
                    pool.notes.push(format!("{} is a backup, and is left out.", server.address()));
                } else if parameters.contains(&"down") {
                    pool.notes.push(format!("{} is down, and is left out. nginx serves a key in turn once it meets 21 such points in a row.", server.address()));
                    down = Some(refusal(
                        "down",
                        "without `consistent`, nginx hashes that server's keys again",
                    ));
                } else {
                    pool.servers.push(server);
                }
            }
            ["include", ..] => return Err(refusal("include", "the file cannot be read")),
            [setting, ..] if !HARMLESS.contains(&setting) => {
                return Err(refusal(
                    setting,
                    "only `hash KEY [consistent]` is known to give a key one place",
                ));
            }
            _ => {}
        }
    }
    if has_host_name {
        pool.notes.push("This holds while each host name has one address.".to_owned());
    }
    let whole = |cause| Err(upstream.blame(Fault::at(upstream.line, cause)));
    match (pool.dialect.as_str(), down) {
        ("", _) => whole("this upstream has no `hash`, so nginx serves it round-robin"),
        ("python-memcached", Some(refusal)) => Err(refusal),
        _ if pool.servers.is_empty() => whole("this upstream has no server that is up"),
        ("python-memcached", None) => {
            let unnamed =
                pool.servers.iter().map(|server| Server::new(server.address(), server.weight()));
            Ok(Pool { servers: unnamed.collect(), ..pool })
        }
        _ => Ok(pool),
    }
}

/// Fails with a setting and the reason.
fn server<'a>(written: &str, parameters: &[&'a str]) -> Result<Server, (&'a str, &'static str)> {
    let mut weight = 1;
    for parameter in parameters {
        match parameter.split_once('=').unwrap_or((parameter, "")) {
            ("weight", value) => {
                weight = number(value)
                    .filter(|&weight| weight > 0)
                    .ok_or(("weight", "it is not a whole number above 0"))?
            }
            ("backup" | "down", "") => {}
            (name, _) if HARMLESS_ON_A_SERVER.contains(&name) => {}
            (name, _) => return Err((name, "its effect on placement is unknown")),
        }
    }
    let is_socket = written.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("unix:"));
    let written = if is_socket { &written[5..] } else { written };
    let endpoint = Endpoint::parse(written)
        .ok_or(("server", "its address is not host[:port] or unix:/path"))?;
    // nginx hashes the text as it stands.
    let server = Server::new(endpoint.address(Some(80)), weight);
    Ok(if server.address() == written { server } else { server.named(written) })
}
