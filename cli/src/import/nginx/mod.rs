//! nginx's upstreams.

mod files;
mod syntax;

use std::path::Path;

use ketama::Server;

use super::endpoint::Endpoint;
use super::pool::{Fault, Pool, Pools, number, parameter};
use syntax::Directive;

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

const ONLY_HASH: &str = "of nginx's methods, only `hash KEY [consistent]` has a dialect";
const IP_HASH: &str = "it keeps each client on one server by a hash of its own, which no dialect follows; `hash $remote_addr consistent` has one, but moves most clients once";

pub fn read(text: &str, directory: Option<&Path>) -> Result<Pools, Fault> {
    let top = syntax::parse(text, directory)?;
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
    let (mut servers, mut notes) = (Vec::new(), Vec::new());
    // nginx uses the last balancing method.
    let (mut method, mut methods, mut down, mut has_host_name) = (None, 0, None, false);
    for directive in &upstream.block {
        let refusal =
            |setting, why| directive.blame(Fault::cannot_follow(directive.line, setting, why));
        match directive.words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["hash", key, ref how @ ..] if matches!(how, [] | ["consistent"]) => {
                (method, methods) = (Some(Ok((key, !how.is_empty()))), methods + 1);
            }
            [name @ ("least_conn" | "least_time" | "ip_hash" | "random"), ..] => {
                let why = if name == "ip_hash" { IP_HASH } else { ONLY_HASH };
                method = Some(Err(refusal(name, why)));
                methods += 1;
            }
            ["server", written, ref parameters @ ..] => {
                let server =
                    server(written, parameters).map_err(|(setting, why)| refusal(setting, why))?;
                has_host_name |= !server.address().starts_with('/')
                    && server.address().parse::<std::net::SocketAddr>().is_err();
                if parameters.contains(&"backup") {
                    notes.push(format!("{} is a backup, and is left out.", server.address()));
                } else if parameters.contains(&"down") {
                    notes.push(format!("{} is down, and is left out. nginx serves a key in turn once it meets 21 such points in a row.", server.address()));
                    down = Some(refusal(
                        "down",
                        "without `consistent`, nginx hashes that server's keys again",
                    ));
                } else {
                    servers.push(server);
                }
            }
            ["include", ..] if directive.matches_nothing => {
                return Err(refusal(
                    "include",
                    "it matches no file here, so servers may be missing; import the output of `nginx -T`, or the main file, from whose directory nginx resolves it",
                ));
            }
            ["include", ..] => {
                return Err(refusal(
                    "include",
                    "the file cannot be read; import the output of `nginx -T`, which holds it",
                ));
            }
            [setting, ..] if !HARMLESS.contains(&setting) => {
                return Err(refusal(setting, ONLY_HASH));
            }
            _ => {}
        }
    }
    if has_host_name {
        notes.push("This holds while each host name has one address.".to_owned());
    }
    if methods > 1 {
        notes.push(
            "This upstream has several balancing methods, of which nginx uses the last.".to_owned(),
        );
    }
    let whole = |cause| upstream.blame(Fault::at(upstream.line, cause));
    let (key, is_consistent) = method
        .ok_or_else(|| whole("this upstream has no `hash`, so nginx serves it round-robin"))??;
    if let Some(refusal) = down.filter(|_| !is_consistent) {
        return Err(refusal);
    }
    if servers.is_empty() {
        return Err(whole(
            "this upstream has no server that is up, here or in a file that an include matches",
        ));
    }
    // nginx's plain hash is Cache::Memcached's, which python-memcached shares.
    let name = if is_consistent { "nginx" } else { "python-memcached" };
    if !is_consistent {
        servers =
            servers.iter().map(|server| Server::new(server.address(), server.weight())).collect();
    }
    let (rule, note) = key_rule(key);
    notes.extend(note.map(String::from));
    Ok(Pool {
        dialect: format!("{name}{rule}"),
        servers,
        notes,
        is_memcached: false,
        sessions: None,
    })
}

/// The options that turn what users have at hand into the value of `hash`'s expression.
fn key_rule(expression: &str) -> (String, Option<&'static str>) {
    let is_one_variable =
        |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let inside = expression.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    let variable = inside.or(expression.strip_prefix('$')).filter(|name| is_one_variable(name));
    let (options, note) = match variable.unwrap_or_default() {
        "binary_remote_addr" => (" key=ip", None),
        "remote_addr" => (" key=ip,text", None),
        "request_uri" => ("", None),
        "uri" | "document_uri" => (
            " key=uri,path-only log_key=path",
            Some(
                "nginx hashes the path after decoding, normalising and rewriting it; give keys in that form. An access log is decoded and normalised for you, but not rewritten.",
            ),
        ),
        name if name.starts_with("arg_") => {
            let note = "The key is the argument's value, not the whole request target.";
            return (format!(" log_key={}", parameter("arg", &name[4..])), Some(note));
        }
        _ if expression.contains("binary_remote_addr") => (
            " log_key=none",
            Some(
                "The key is the value of hash's expression, in which the client's address is 4 or 16 raw bytes, not text.",
            ),
        ),
        _ => (
            " log_key=none",
            Some(
                "The key is the value of hash's expression. In an access log, pick its column with --key-field.",
            ),
        ),
    };
    (options.into(), note)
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
