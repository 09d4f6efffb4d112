//! Any text, read as any kind of configuration, gives faults or pools that can be written and read back.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../cli/src/import/mod.rs"]
mod formats;

use ketama::Ring;

const KINDS: [&str; 15] = [
    "python-memcached",
    "npm-memcached",
    "pecl-memcache",
    "libmemcached",
    "twemproxy",
    "nginx",
    "haproxy",
    "redis",
    "php-session",
    "php-memcache-session",
    "php-memcached",
    "symfony",
    "dalli",
    "predis",
    "xmemcached",
];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    for kind in KINDS.map(Some).into_iter().chain([None]) {
        let pools = formats::read(&text, kind, None).unwrap_or_default();
        for pool in pools.into_iter().filter_map(|(_, pool)| pool.ok()) {
            let dialect = pool.dialect.split(" log_key=").next().unwrap();
            let dialect = dialect.parse().expect("an imported dialect is known");
            assert!(pool.servers.iter().all(|server| !server.address().contains(['@', '?', '='])));
            // A huge ring is valid, but would use up the run.
            if pool.servers.iter().any(|server| server.weight() > 300)
                && !pool.dialect.starts_with("planned")
            {
                continue;
            }
            let Ok(ring) = Ring::with_dialect(dialect, pool.servers) else { continue };
            let Ok(written) = ring.to_text() else { continue };
            assert!(
                Ring::parse(written).expect("what is written loads").servers() == ring.servers()
            );
        }
    }
});
