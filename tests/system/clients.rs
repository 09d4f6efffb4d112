//! Random pools and keys, beside the real clients and proxies that Debian ships.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use fastrand::Rng;
use ketama::{Ring, Server};

use crate::common::servers::{Daemon, free_address, memcached, server_command};
use crate::common::{Pool, input, output, project, random_pool, stdout};

fn keys(random: &mut Rng) -> Vec<String> {
    let alphabet: Vec<char> = "abcdefgh0123456789:{}é日😀".chars().collect();
    let key = |_| (0..random.usize(1..40)).map(|_| random.choice(&alphabet).unwrap()).collect();
    (0..400).map(key).collect()
}

fn assert_agrees(client: impl Fn() -> Command, dialects: &[&str]) {
    let mut random = Rng::with_seed(1);
    for (dialect, round) in
        dialects.iter().flat_map(|dialect| (0..6).map(move |round| (dialect, round)))
    {
        let (pool, keys): (Pool, _) =
            (random_pool(&mut random, 60, 1 + 9 * round), keys(&mut random));
        let (name, hash) = dialect.split_once(" hash=").unwrap_or((dialect, ""));
        let servers =
            pool.iter().flat_map(|(address, weight)| [address.clone(), weight.to_string()]);
        let theirs =
            stdout(client().args([name, hash]).args(servers).stdin(input(keys.join("\n"))));
        let ring = Ring::with_dialect(dialect.parse().unwrap(), pool.clone()).unwrap();
        let ours = ring.lookup_many(&keys).into_iter().map(|server| &pool[server].0);
        assert!(ours.eq(theirs.lines()), "{dialect} {pool:?}");
    }
}

fn script(interpreter: &str, name: &str) -> Command {
    let mut command = Command::new(interpreter);
    command.arg(project("tests/clients").join(name));
    command
}

#[test]
fn spymemcached_with_the_hash_of_a_java_string() {
    let classes = tempfile::tempdir().unwrap();
    let java =
        crate::common::installed::java_with(&project("tests/clients/Ask.java"), classes.path());
    let client = || {
        let mut client = Command::new("java");
        client.args(java.get_args()).arg("Ask");
        client
    };
    assert_agrees(client, &["spymemcached-modula", "spymemcached-consistent"]);
}

#[test]
fn php_clients() {
    let mut dialects = Vec::from(
        [
            "predis",
            "predis-ketama",
            "pecl-memcache",
            "pecl-memcache hash=fnv1a_32",
            "pecl-memcache-standard",
            "pecl-memcache-standard hash=fnv1a_15",
        ]
        .map(String::from),
    );
    for mode in ["", "-consistent", "-modula"] {
        let hashes = "one_at_a_time md5 crc32 fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 murmur jenkins";
        dialects.extend(hashes.split(' ').map(|hash| format!("libmemcached{mode} hash={hash}")));
    }
    assert_agrees(
        || script("php", "ask.php"),
        &dialects.iter().map(String::as_str).collect::<Vec<_>>(),
    );
}

#[test]
fn python_clients() {
    // Debian 12's python-memcached, 1.59, counts a hash of 0 as 1, as PECL's client does.
    assert_agrees(
        || script("/usr/bin/python3", "ask.py"),
        &["uhashring", "pecl-memcache-standard"],
    );
}

#[test]
fn gomemcache() {
    let directory = tempfile::tempdir().unwrap();
    let (program, mut build) = (directory.path().join("ask"), Command::new("go"));
    build.args(["build", "-o"]).arg(&program).arg(project("tests/clients/ask.go"));
    output(build.env("GO111MODULE", "off").env("GOPATH", "/usr/share/gocode"));
    assert_agrees(|| Command::new(&program), &["gomemcache"]);
}

#[test]
fn haproxy_with_some_ids() {
    // Whatever it makes of memcached's answer, HAProxy tells which server it chose.
    let (backend, settings, mut random) =
        (memcached(free_address()), tempfile::NamedTempFile::new().unwrap(), Rng::with_seed(2));
    for _ in 0..4 {
        let (address, mut servers) = (free_address(), Vec::new());
        let mut text = format!(
            "global\n maxconn 50\nlisten pool\n bind {address}\n mode http\n balance hdr(key)\n hash-type consistent\n retries 0\n timeout server 1\n http-after-response set-header server %s\n"
        );
        for number in 0..8 {
            let (weight, id) = (
                random.u64(1..=256),
                random.choice([None, None, Some(9 - number), Some(1 << 20 | number)]).unwrap(),
            );
            text += &format!(
                " server {number} {} weight {weight} {}\n",
                backend.address,
                id.map_or(String::new(), |id| format!("id {id}"))
            );
            servers.push(
                id.into_iter().fold(Server::new(number.to_string(), weight), Server::with_id),
            );
        }
        fs::write(&settings, text).unwrap();
        let proxy = Daemon::start(
            server_command("haproxy").args(["-db", "-q", "-f"]).arg(settings.path()),
            address,
        );
        let ring = Ring::with_dialect(ketama::Dialect::HAPROXY, servers).unwrap();
        for key in &keys(&mut random)[..150] {
            let mut stream = TcpStream::connect(&proxy.address).unwrap();
            stream.write_all(format!("GET / HTTP/1.0\r\nkey: {key}\r\n\r\n").as_bytes()).unwrap();
            let chosen = BufReader::new(stream)
                .lines()
                .find_map(|line| Some(line.unwrap().strip_prefix("server: ")?.parse().unwrap()));
            assert_eq!(chosen, Some(ring.lookup(key)), "{key}");
        }
    }
}
