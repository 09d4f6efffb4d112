//! Real memcached servers, php-memcached and twemproxy, on loopback.

#[path = "../../examples/sharded_client/client.rs"]
mod client;

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use client::{Connection, ShardedClient};
use ketama::{Ring, ServerFile};

use crate::common::installed::PREFIX;
use crate::common::servers::{Daemon, free_address, memcached, server_command};
use crate::common::{Pool, announce, input, naive, pool_text, stdout};

fn pool_of(servers: &[Daemon], weights: &[u64]) -> Pool {
    servers.iter().zip(weights).map(|(server, &weight)| (server.address.clone(), weight)).collect()
}

fn connect(servers: &[Daemon]) -> Vec<Connection> {
    servers.iter().map(|server| Connection::open(&server.address).unwrap()).collect()
}

fn keys(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}:{number}")).collect()
}

fn misses<'a>(ring: &Ring, keys: &'a [String]) -> Vec<&'a String> {
    let mut client = ShardedClient::connect(ring.clone());
    keys.iter().filter(|&key| client.get(key).unwrap().as_ref() != Some(key)).collect()
}

fn store(ring: &Ring, keys: &[String]) {
    let mut client = ShardedClient::connect(ring.clone());
    keys.iter().for_each(|key| client.set(key, key).unwrap());
}

#[test]
fn a_fourth_server_costs_what_diff_predicted() {
    let servers = [(); 4].map(|()| memcached(free_address()));
    let directory = tempfile::tempdir().unwrap();
    let [old, new] = [3, 4].map(|count| {
        let path = directory.path().join(count.to_string());
        fs::write(&path, pool_text(&pool_of(&servers[..count], &[1; 4]))).unwrap();
        path
    });
    let report =
        stdout(Command::new(PREFIX.join("bin/ketama")).args(["diff", "--json"]).args([&old, &new]));
    let predicted: serde_json::Value = serde_json::from_str(&report).unwrap();

    let ringed = keys("ring", 20_000);
    store(&Ring::open(old).unwrap(), &ringed);
    let missed = misses(&Ring::open(new).unwrap(), &ringed).len() as f64 / 20_000.0;

    let (plain, mut connections) = (keys("modulo", 20_000), connect(&servers));
    let place = |key: &String, count: usize| naive::hash(key.as_bytes()) as usize % count;
    plain.iter().for_each(|key| connections[place(key, 3)].set(key, key).unwrap());
    let lost =
        plain.iter().filter(|key| connections[place(key, 4)].get(key).unwrap().is_none()).count()
            as f64
            / 20_000.0;

    let [moved, modulo] = ["moved", "modulo"].map(|name| predicted[name].as_f64().unwrap());
    announce(&format!(
        "a fourth server: {missed} missed, {moved:.4} predicted; hash % n lost {lost}, {modulo} predicted"
    ));
    assert!((0.15..0.35).contains(&missed) && (missed - moved).abs() < 0.02);
    assert!((lost - 0.75).abs() < 0.02 && modulo == 0.75);
}

#[test]
fn with_a_fallback_a_growing_pool_misses_nothing() {
    let (servers, keys) = ([(); 4].map(|()| memcached(free_address())), keys("warm", 5000));
    let [old, new] = [3, 4].map(|count| Ring::new(pool_of(&servers[..count], &[1; 4])).unwrap());
    store(&old, &keys);
    let moving = misses(&new, &keys);
    assert!(moving.len() > 500);

    let mut client = ShardedClient::connect(new.clone()).coming_from(old);
    assert!(keys.iter().all(|key| client.get(key).unwrap().as_ref() == Some(key)));
    assert_eq!(misses(&new, &keys).len(), 0);

    client.delete(moving[0]).unwrap();
    client.set(moving[1], "newer").unwrap();
    // As an eviction would.
    ShardedClient::connect(new).delete(moving[1]).unwrap();
    assert_eq!([client.get(moving[0]).unwrap(), client.get(moving[1]).unwrap()], [None, None]);
}

#[test]
fn with_failover_only_a_stopped_servers_keys_miss() {
    let mut servers = Vec::from([(); 4].map(|()| memcached(free_address())));
    let (ring, keys) = (Ring::new(pool_of(&servers, &[1; 4])).unwrap(), keys("key", 20_000));
    store(&ring, &keys);
    let mut doomed = Connection::open(&servers[1].address).unwrap();
    let its_keys: Vec<&String> =
        keys.iter().filter(|key| doomed.get(key).unwrap().is_some()).collect();
    let mut connected_before = ShardedClient::connect(ring.clone());
    drop(servers.remove(1));

    assert!(!its_keys.is_empty() && misses(&ring, &keys) == its_keys);
    its_keys.iter().for_each(|key| connected_before.set(key, key).unwrap());
    assert_eq!(misses(&ring, &keys).len(), 0);
}

/// The first is on port 11211, which these clients leave out of a label.
fn mixed_ports() -> [Daemon; 3] {
    let candidates =
        (0..100).map(|_| format!("127.42.{}.{}:11211", fastrand::u8(..), fastrand::u8(1..255)));
    let default_port = candidates.into_iter().find(|address| TcpStream::connect(address).is_err());
    [default_port.expect("port 11211 is taken on all of loopback"), free_address(), free_address()]
        .map(memcached)
}

fn assert_all_found(text: &str, servers: &[Daemon], keys: &[String]) {
    let (ring, mut connections) = (Ring::parse(text).unwrap(), connect(servers));
    for key in keys {
        assert!(
            connections[ring.lookup(key)].get(key).unwrap().is_some(),
            "{key} is elsewhere in\n{text}"
        );
    }
}

/// Stores keys, or prints those that it misses.
const PHP_CLIENT: &str = r#"
$client = new Memcached();
match ($argv[1]) {
    'libmemcached' => $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true),
    'libmemcached-consistent' => $client->setOption(Memcached::OPT_DISTRIBUTION, Memcached::DISTRIBUTION_CONSISTENT),
    'libmemcached-modula' => null,
};
foreach (explode("\n", trim($argv[2])) as $line) {
    [$host, $port, $weight] = preg_split('/[:\t]/', $line);
    $client->addServer($host, (int) $port, (int) $weight);
}
foreach (file('php://stdin', FILE_IGNORE_NEW_LINES) as $key) {
    if ($argv[3] == 'set') {
        $client->set($key, $key) or exit(1);
    } elseif ($client->get($key) === false) {
        echo "$key\n";
    }
}
"#;

fn php_memcached(verb: &str, dialect: &str, list: &str, keys: &[String]) -> String {
    stdout(
        Command::new("php")
            .args(["-r", PHP_CLIENT, dialect, list, verb])
            .stdin(input(keys.join("\n"))),
    )
}

#[test]
#[ignore = "large, in `make test-all`"]
fn a_modulo_pool_is_adopted_for_free_and_grown_for_a_quarter() {
    let (servers, keys) = ([(); 4].map(|()| memcached(free_address())), keys("session", 10_000));
    let [three, four] = [3, 4].map(|count| pool_text(&pool_of(&servers[..count], &[1; 4])));
    php_memcached("set", "libmemcached-modula", &three, &keys);

    let current =
        ServerFile::new("current", format!("#ketama dialect=libmemcached-modula\n{three}"));
    let adopted = current.plan(None, 0.0).unwrap().text;
    assert_eq!(misses(&Ring::parse(&adopted).unwrap(), &keys).len(), 0);

    let grown = ServerFile::new("adopted", adopted)
        .plan(Some(&ServerFile::new("target", &*four)), 1.0)
        .unwrap();
    let ours = misses(&Ring::parse(grown.text).unwrap(), &keys).len();
    let theirs = php_memcached("get", "libmemcached-modula", &four, &keys).lines().count();
    announce(&format!(
        "of 10,000 keys, a planned fourth server misses {ours} and php-memcached's {theirs}"
    ));
    assert!(ours.abs_diff(2500) < 200 && theirs.abs_diff(7500) < 200);
}

#[test]
fn keys_written_by_php_memcached_are_where_the_dialect_says() {
    let servers = mixed_ports();
    for (dialect, weights) in [
        ("libmemcached", [2, 29, 29]),
        ("libmemcached-consistent", [1, 1, 1]),
        ("libmemcached-consistent", [1, 3, 2]),
    ] {
        let (list, keys) =
            (pool_text(&pool_of(&servers, &weights)), keys(&format!("php{}", weights[1]), 3000));
        php_memcached("set", dialect, &list, &keys);
        assert_all_found(&format!("#ketama dialect={dialect}\n{list}"), &servers, &keys);
    }
}

#[test]
fn keys_written_through_twemproxy_are_where_the_dialect_says() {
    let (servers, settings) = (mixed_ports(), tempfile::NamedTempFile::new().unwrap());
    let hashes = "fnv1a_64 md5 fnv1a_32 one_at_a_time crc32a murmur crc16 crc32 fnv1_32 fnv1_64 hsieh jenkins";
    let distributions = [("ketama", "twemproxy"), ("modula", "twemproxy-modula")];
    let settings_to_try =
        distributions.into_iter().flat_map(|way| hashes.split(' ').map(move |hash| (way, hash)));
    for (((distribution, dialect), hash), names) in settings_to_try.zip([false, true].repeat(12)) {
        let address = free_address();
        let mut theirs = format!(
            "pool:\n  listen: {address}\n  distribution: {distribution}\n  hash: {hash}\n  hash_tag: \"{{}}\"\n  servers:\n"
        );
        let mut ours = format!("#ketama dialect={dialect} hash={hash} hash_tag={{}}\n");
        for (server, weight) in pool_of(&servers, &[3, 1, 2]) {
            let name =
                |lead: &str| if names { format!("{lead}node{weight}") } else { String::new() };
            theirs += &format!("   - {server}:{weight}{}\n", name(" "));
            ours += &format!("{server} {weight}{}\n", name(" name="));
        }
        fs::write(&settings, theirs).unwrap();
        let statistics_port = free_address().replace("127.0.0.1:", "");
        let mut nutcracker = server_command("nutcracker");
        nutcracker
            .args(["-a", "127.0.0.1", "-s", &statistics_port, "-o", "/dev/null", "-c"])
            .arg(settings.path());
        let proxy = Daemon::start(&mut nutcracker, address);

        let tagged =
            keys("tag", 200).into_iter().map(|tag| format!("{distribution}{hash}{{{tag}}}é"));
        let keys: Vec<String> =
            keys(&format!("é{distribution}{hash}"), 700).into_iter().chain(tagged).collect();
        let mut connection = Connection::open(&proxy.address).unwrap();
        keys.iter().for_each(|key| connection.set(key, "x").unwrap());
        assert_all_found(&ours, &servers, &keys);
    }
}
