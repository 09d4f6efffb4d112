//! A client's list of servers, with the settings around it.

mod connection;
mod doubts;
mod literal;
mod php;
mod sections;
mod settings;
mod shapes;
pub mod symfony;
mod syntax;

use std::collections::HashSet;

use ketama::{Dialect, Server};

use super::pool::{Fault, Pool, Pools};
use settings::{Reader, Settings};
pub use syntax::NAMES;
use syntax::Syntax;

pub fn read(text: &str, client: &str) -> Pools {
    let parts = sections::split(text).into_iter();
    parts.map(|(name, text)| (name, read_pool(&text, client))).collect()
}

fn read_pool(text: &str, client: &str) -> Result<Pool, Fault> {
    const BY_DEFAULT: &str = "This is the client's default. If the code sets a ketama option, give --from libmemcached or libmemcached-consistent.";
    doubts::refuse_vague_name(client)?;
    let is_php = ["php", "pecl", "predis"].iter().any(|start| client.starts_with(start));
    let settings = Settings::read(text, if is_php { Reader::Php } else { Reader::Other });
    let (dialect, note) = match client {
        "php-session" => return memcached_sessions(&settings),
        "php-memcache-session" => return memcache_sessions(&settings),
        "php-memcached" => (php::memcached_dialect(&settings)?, Some(BY_DEFAULT)),
        "pylibmc" => ("libmemcached-modula", Some(BY_DEFAULT)),
        "loki" | "cortex" | "thanos" => ("mimir", None),
        "pecl-memcache" => (php::memcache_dialect(&settings)?, None),
        _ => (client, None),
    };
    let mut syntax = Syntax::of(dialect)?;
    if client == "pylibmc" {
        syntax.shapes = shapes::WEIGHTED_STRINGS;
    }
    let mut notes = note.into_iter().chain(syntax.note).map(String::from).collect();
    let lines: Vec<_> = if literal::parse(text).is_some() && !settings.has_list_in_a_string() {
        // YAML needs its indentation, and a literal's equals signs are no settings.
        (1..).zip(text.lines()).collect()
    } else {
        let names = [
            "MEMCACHIER_SERVERS",
            "MEMCACHE_SERVERS",
            "session.save_path",
            "memcache.session_save_path",
        ];
        // Only memjs reads the first.
        let lines = settings.list(&names[usize::from(client != "memjs")..], &mut notes)?;
        let is_literal = lines.iter().any(|(_, text)| text.starts_with(['[', '(', '{']));
        if ["memjs", "pymemcache"].contains(&client) && !is_literal {
            doubts::refuse_spare_separator(&lines, client)?;
        }
        lines
    };
    doubts::refuse_other_clients_scheme(&lines, dialect)?;
    if client == "xmemcached" {
        doubts::refuse_other_strategy(&settings)?;
    }
    // The Spring Boot starter splits its list at the commas before XMemcached sees it.
    if syntax.has_standbys && !text.contains("memcached.cache") {
        doubts::refuse_standby_pairs(&lines)?;
    }
    let mut servers = syntax.servers(&lines, &mut notes, |_| Ok(()))?;
    if dialect.parse().is_ok_and(|dialect: Dialect| dialect.is_rendezvous()) {
        // pymemcache passes over a server that it has already.
        let mut seen = HashSet::new();
        servers.retain(|server| seen.insert(server.address().to_owned()));
    }
    let is_memcached = !dialect.starts_with("predis");
    Ok(Pool { dialect: dialect.to_owned(), servers, notes, is_memcached, sessions: None })
}

fn memcached_sessions(settings: &Settings<'_>) -> Result<Pool, Fault> {
    php::require_handler(settings, "memcached")?;
    let dialect = php::memcached_session_dialect(settings)?;
    let mut notes = vec!["The key is the session id, without its prefix. This is php-memcached 3.2, with default memcached.sess_* settings unless given; older versions may differ.".to_owned()];
    let lines = settings.list(&["session.save_path", "MEMCACHE_SERVERS"], &mut notes)?;
    // Anything but a plain value, such as a node list or source code, is not what PHP was given.
    let mut servers = match lines[..] {
        [line] if !line.1.contains(['|', '"', '\'', '(']) => php::save_path(line, &mut notes)?,
        _ => Syntax::of(dialect)?.servers(&lines, &mut notes, |entry| {
            if entry.is_url() { Err(php::NO_URLS) } else { Ok(()) }
        })?,
    };
    // The handler chooses its distribution after it has added the servers, too late for their weights.
    if dialect == "libmemcached-consistent" {
        servers = servers.iter().map(|server| Server::new(server.address(), 1)).collect();
    }
    Ok(Pool {
        dialect: dialect.to_owned(),
        servers,
        notes,
        is_memcached: true,
        sessions: Some(php::memcached_sessions(settings)?),
    })
}

fn memcache_sessions(settings: &Settings<'_>) -> Result<Pool, Fault> {
    php::require_handler(settings, "memcache")?;
    let dialect = format!("{} key_suffix=-0", php::memcache_dialect(settings)?);
    let mut notes = vec!["The key is the session id. The client reads from this server, and by default writes to a second too.".to_owned()];
    let lines = settings.list(
        &["memcache.session_save_path", "session.save_path", "MEMCACHE_SERVERS"],
        &mut notes,
    )?;
    // Only an & separates options, so the one after "&amp;" has another name.
    let texts: Vec<String> = lines.iter().map(|(_, text)| text.replace("&amp;", "&amp_")).collect();
    if lines.iter().any(|(_, text)| text.contains("&amp;")) {
        notes.push("PECL memcache ignores each option that follows \"&amp;\", and so does this. Writing & instead may move keys.".into());
    }
    let lines: Vec<_> =
        lines.iter().zip(&texts).map(|(&(line, _), text)| (line, &**text)).collect();
    if let Some(&(line, _)) =
        lines.iter().find(|(_, text)| text.trim_end_matches(';').contains(';'))
    {
        return Err(Fault::at(
            line,
            "PECL memcache separates servers only by commas and blanks, and fails on a semicolon",
        ));
    }
    let servers = Syntax::of(&dialect)?.servers(&lines, &mut notes, |entry| {
        if entry.endpoint.lacks_port() { Err("PECL memcache needs a port here") } else { Ok(()) }
    })?;
    Ok(Pool {
        servers,
        dialect,
        notes,
        is_memcached: true,
        sessions: Some(php::memcache_sessions(settings)?),
    })
}
