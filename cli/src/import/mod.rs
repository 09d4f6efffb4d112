//! Other programs' configurations to pools.
//!
//! The text may hold passwords anywhere, so a message quotes nothing of it but the name of a setting
//! or of a pool, and an address that has been checked to be one.

mod clients;
mod endpoint;
mod haproxy;
mod nginx;
mod pool;
mod redis;
mod template;
mod tree;
mod twemproxy;
mod yaml;

use std::path::Path;

pub use pool::{Fault, MAX_MIB, Pool, Pools};

/// `directory` is where included files are looked for; with `None` they count as missing.
pub fn read(text: &str, kind: Option<&str>, directory: Option<&Path>) -> Result<Pools, Fault> {
    if text.lines().any(|line| line.starts_with("apiVersion:")) {
        return Err(Fault::new(
            "this is a Kubernetes manifest; give the configuration or the list that is inside it",
        ));
    }
    template::refuse(text)?;
    let unnamed = |pool| vec![(String::new(), pool)];
    let pools = match kind.or_else(|| recognise(text)) {
        Some("twemproxy" | "nutcracker") => twemproxy::read(text)?,
        Some("nginx") => nginx::read(text, directory)?,
        Some(dialect @ ("haproxy" | "haproxy-3.0")) => haproxy::read(text, dialect)?,
        Some("redis" | "redis-cluster") => unnamed(redis::read(text)),
        Some("symfony") => unnamed(clients::symfony::read(text)),
        Some(client) => clients::read(text, client),
        None => {
            return Err(Fault::new(format!(
                "this is no twemproxy, nginx, HAProxy or Redis Cluster configuration that has a pool; a list of servers needs --from and its client: {}",
                clients::NAMES
            )));
        }
    };
    if pools.is_empty() {
        Err(Fault::new("there is no pool of servers in this configuration"))
    } else {
        Ok(pools)
    }
}

fn recognise(text: &str) -> Option<&'static str> {
    let is_name = |word: &str| !word.ends_with([';', '{']);
    let lines = || text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let by_its_own_words =
        lines().find_map(|line| match line.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            ["servers:" | "listen:" | "distribution:", ..] => Some("twemproxy"),
            ["global" | "defaults"] => Some("haproxy"),
            ["backend", name] | ["backend", name, "from"] if is_name(name) => Some("haproxy"),
            ["upstream" | "worker_processes", _, ..] | ["http" | "stream" | "events", "{", ..] => {
                Some("nginx")
            }
            [id, address, _] if id.len() == 40 && address.contains(':') => Some("redis"),
            [dsn] if dsn.contains("memcached:") && dsn.contains("host[") => Some("symfony"),
            _ => None,
        });
    let is_in = |start: &str| lines().any(|line| line.starts_with(start));
    by_its_own_words
        .or(lines()
            .any(|line| {
                line.ends_with([';', '}'])
                    && (line.contains("upstream ") || line.starts_with("include "))
            })
            .then_some("nginx"))
        .or((is_in("listen") && is_in("server")).then_some("haproxy"))
}
