//! A client's list of servers, with the settings around it.

mod connection;
mod literal;
mod php;
mod sections;
mod settings;
mod shapes;
pub mod symfony;
mod syntax;

use ketama::Server;

use super::pool::{Fault, Pool, Pools};
use settings::Settings;
pub use syntax::NAMES;
use syntax::Syntax;

pub fn read(text: &str, client: &str) -> Pools {
    let parts = sections::split(text).into_iter();
    parts.map(|(name, text)| (name, read_pool(&text, client))).collect()
}

fn read_pool(text: &str, client: &str) -> Result<Pool, Fault> {
    const BY_DEFAULT: &str = "This is the client's default. If the code sets a ketama option, give --from libmemcached or libmemcached-consistent.";
    let settings = Settings::read(text);
    let (dialect, note) = match client {
        "php-session" => return memcached_sessions(&settings),
        "php-memcache-session" => return memcache_sessions(&settings),
        "php-memcached" => (php::memcached_dialect(&settings)?, Some(BY_DEFAULT)),
        "pylibmc" => ("libmemcached-modula", Some(BY_DEFAULT)),
        "pecl-memcache" => (php::memcache_dialect(&settings)?, None),
        "elasticache" => {
            return Err(Fault::new(
                "ElastiCache's node list does not say how keys are hashed; give --from the client that reads it, such as spymemcached or php-memcached",
            ));
        }
        _ => (client, None),
    };
    let mut syntax = Syntax::of(dialect)?;
    if client == "pylibmc" {
        syntax.shapes = shapes::WEIGHTED_STRINGS;
    }
    let comma = (1..).zip(text.lines()).find(|(_, line)| line.contains(','));
    if let Some((cause, (line, _))) = syntax.against_commas.zip(comma) {
        return Err(Fault::at(line, cause));
    }
    let mut notes = note.into_iter().chain(syntax.note).map(String::from).collect();
    let lines = match literal::parse(text) {
        // YAML needs its indentation, and a literal's equals signs are no settings.
        Some(_) => (1..).zip(text.lines()).collect(),
        None => settings.list(
            &["MEMCACHE_SERVERS", "session.save_path", "memcache.session_save_path"],
            &mut notes,
        )?,
    };
    let servers = syntax.servers(&lines, &mut notes, |_| Ok(()))?;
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
            if entry.is_url { Err(php::NO_URLS) } else { Ok(()) }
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
    // Only an & sets off options, so the one after "&amp;" has another name.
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
            "PECL memcache sets off servers only by commas and blanks, and fails on a semicolon",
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
