//! Lists that a client would read in another way than they look, or that are another client's.

use super::super::pool::Fault;
use super::settings::{Line, Settings, uncommented};

/// Names that people give, and that do not say how keys are hashed.
const VAGUE_NAMES: [(&str, &str); 5] = [
    (
        "elasticache",
        "ElastiCache's node list does not say how keys are hashed; give --from the client that reads it, such as spymemcached or php-memcached",
    ),
    (
        "django",
        "give --from the client in Django's BACKEND: pymemcache, pylibmc or python-memcached",
    ),
    ("rails", "Rails uses the client Dalli; give --from dalli"),
    (
        "laravel",
        "Laravel uses the client php-memcached; give --from php-memcached, or --from libmemcached if its options have OPT_LIBKETAMA_COMPATIBLE",
    ),
    (
        "spring",
        "give --from the client that Spring uses: spymemcached-modula by default, or with a ketama locator spymemcached or xmemcached",
    ),
];

/// Each scheme that names a client, with how the names of the dialects start that may read it.
const SCHEMES: [(&str, &[&str]); 4] = [
    ("redis://", REDIS_DIALECTS),
    ("rediss://", REDIS_DIALECTS),
    ("pylibmc://", &["libmemcached"]),
    // Before Django 3.2, django-environ took this one for pylibmc.
    ("pymemcache://", &["pymemcache", "libmemcached"]),
];
const REDIS_DIALECTS: &[&str] = &["predis", "libketama", "stable", "uhashring", "hash_ring"];

pub fn refuse_vague_name(client: &str) -> Result<(), Fault> {
    match VAGUE_NAMES.iter().find(|(name, _)| *name == client) {
        Some((_, advice)) => Err(Fault::new(*advice)),
        None => Ok(()),
    }
}

pub fn refuse_other_clients_scheme(lines: &[Line<'_>], dialect: &str) -> Result<(), Fault> {
    for (line, text) in uncommented(lines) {
        for (scheme, readers) in SCHEMES {
            if text.contains(scheme) && !readers.iter().any(|start| dialect.starts_with(start)) {
                let cause = format!("{scheme} is for another client; check --from");
                return Err(Fault::at(line, cause));
            }
        }
    }
    Ok(())
}

/// memjs and Django split a string at every comma, so a spare comma is one more server.
pub fn refuse_spare_separator(lines: &[Line<'_>], client: &str) -> Result<(), Fault> {
    let lines = uncommented(lines);
    let Some(&(line, _)) = lines.iter().rfind(|(_, text)| !text.is_empty()) else { return Ok(()) };
    let list = lines.iter().map(|(_, text)| *text).collect::<Vec<_>>().join(" ");
    if client == "memjs" && list.contains(';') {
        return Err(Fault::at(line, "memjs separates servers only by commas"));
    }
    if list.split([',', ';']).any(|entry| entry.trim().is_empty()) {
        return Err(Fault::at(
            line,
            "the list has an empty entry, which this client would count as a server; if the client's own list has none, delete the spare comma or semicolon",
        ));
    }
    Ok(())
}

/// The Spring Boot starter's setting decides the locator, whatever `--from` says.
pub fn refuse_other_strategy(settings: &Settings<'_>) -> Result<(), Fault> {
    match settings.ending_with("hashstrategy") {
        Some(strategy) if !strategy.value.eq_ignore_ascii_case("ketama") => Err(Fault::at(
            strategy.line,
            "--from xmemcached is for the hash strategy ketama; for standard, give --from spymemcached-modula",
        )),
        _ => Ok(()),
    }
}

/// Three or more addresses that commas join are no pair, so each is a server.
pub fn refuse_standby_pairs(lines: &[Line<'_>]) -> Result<(), Fault> {
    for &(line, text) in &uncommented(lines) {
        let text = text.replace(", ", ",");
        let mut groups = text.split([' ', '\t', '"', '\'']);
        if groups.any(|group| group.trim_matches(',').split(',').count() == 2) {
            return Err(Fault::at(
                line,
                "to XMemcached, two addresses that a comma joins are a server and its standby. If both hold keys, as under the Spring Boot starter, write a blank in place of the comma; if one is a standby, leave it out",
            ));
        }
    }
    Ok(())
}
