//! Lists as settings hold them, and configurations whose keys are not what they seem.

use std::fs;
use std::process::Command;

use ketama::Ring;

use crate::common::command::{failure, ketama};
use crate::common::{input, output, rows, text, vector};

fn import(list: &str, client: &str) -> Command {
    let mut command = ketama("import", "-");
    command.args(["--from", client]).stdin(input(list));
    command
}

fn recorded(case: &str) -> Command {
    let case = vector("field").join(case);
    let arguments = fs::read_to_string(case.join("args")).unwrap();
    let mut words = arguments.split_whitespace();
    let mut command = ketama(words.next().unwrap(), words.next().unwrap());
    command.args(words).current_dir(case);
    command
}

fn ring(command: &mut Command) -> Ring {
    Ring::parse(output(command).stdout).unwrap()
}

fn assert_places_as_recorded(ring: &Ring, case: &str, key_start: &str) {
    for row in rows(vector("field").join(case).join("expected.tsv")) {
        let owner = &ring.servers()[ring.lookup(format!("{key_start}{}", row[0]))];
        assert_eq!(owner.address(), row[1], "{case}");
    }
}

fn labels(list: &str, client: &str) -> Vec<String> {
    let ring = ring(&mut import(list, client));
    ring.servers().iter().map(|it| it.name().unwrap_or(it.address()).into()).collect()
}

#[test]
fn recorded_settings_give_the_real_clients_answers() {
    for case in ["semicolon-setting", "django-cache-url", "yaml-env-line", "spring-comma-list"] {
        assert_places_as_recorded(&ring(&mut recorded(case)), case, "");
    }
}

#[test]
fn each_kind_of_setting_holds_the_same_list() {
    for list in [
        "session.url = a:1;b:2;c:3 ; the pool",
        "[app:main]\nsession.type = ext:memcached\nsession.url = a:1; b:2; c:3\nsqlalchemy.url = sqlite://",
        "cache.server-list=a:1,\\\n  b:2,\\\n  c:3",
        "memcache_servers =\n  a:1\n  b:2\n  c:3\ndebug = true",
        "memcache_servers =\n  a:1\n  # d:4\n\n  b:2\n  c:3\ndebug = true",
        "ENV MEMCACHE_SERVERS=\"a:1,b:2,c:3\" DEBUG=1",
        "MEMCACHE_SERVERS=\"a:1,\n b:2,c:3\"",
        "CACHE_URL=pymemcache://a:1,b:2,c:3?key_prefix=x&timeout=5",
        "DATABASE_URL=postgres://d:5/x\nCACHE_URL='memcache://a:1,b:2,c:3/'\nREDIS_URL=redis://r:6",
        "MEMCACHE_SERVERS: \"a:1,b:2,c:3\" # the pool",
        "- MEMCACHE_SERVERS=a:1,b:2,c:3",
        "environment:\n  - \"MEMCACHE_SERVERS=a:1,b:2,c:3\"\n  - SMTP_SERVER=m:25",
        "web:\n  environment:\n    MEMCACHED_HOSTS: a:1 b:2 c:3\n    PORT: 80",
        "env:\n- name: PORT\n  value: '80'\n- name: MEMCACHE_SERVERS\n  value: a:1,b:2,c:3",
        "MEMCACHE_SERVERS: >-\n  a:1,\n  b:2,\n  c:3",
        "user:secret@a:1,user:secret@b:2,c:3",
        "[('a', 1), 'b:2', 'a:1', 'c:3']",
        "['servers' => ['x:9'], 'servers' => ['a:1', 'b:2', 'c:3']]",
    ] {
        assert_eq!(labels(list, "pymemcache"), ["a:1", "b:2", "c:3"], "{list}");
    }
}

#[test]
fn a_setting_in_doubt_is_refused_with_its_cause() {
    for (client, list, cause) in [
        ("dalli", "cache.url = a:1 ; b:2", "may be a comment or more servers"),
        ("dalli", "CACHE_URL=locmemcache://a", "locmemcache:// is no scheme"),
        ("dalli", "CACHE_URL=memcache://a:1?key_prefix=x,y", "an entry is not"),
        ("dalli", "live:\n  servers: a:1\ntest:\n  servers: b:1", "give their list alone"),
        ("dalli", "MEMCACHE_SERVERS = \"a:1\", \"b:2\"", "write it as one value"),
        ("dalli", "MEMCACHE_SERVERS = 'a:1' + ',b:2'", "write it as one value"),
        ("dalli", "MEMCACHE_SERVERS = 'a:1' +\n',b:2'", "write it as one value"),
        ("dalli", "MEMCACHE_SERVERS=a:1\nX=1\nMEMCACHE_SERVERS+=,b:2", "write it as one value"),
        ("dalli", "MEMCACHED_HOSTS=a,b\nMEMCACHED_PORT=1", "write it after each host"),
        ("dalli", "redis://a:1,redis://b:2", "is for another client"),
        ("pymemcache", "CACHE_URL=pylibmc://a:1,b:2", "is for another client"),
        ("pymemcache", "a:1,b:2,", "empty entry"),
        ("memjs", "MEMCACHE_SERVERS=a:1,,b:2", "empty entry"),
        ("memjs", "a:1;b:2", "only by commas"),
        ("django", "a:1", "pymemcache"),
        (
            "xmemcached",
            "memcached.cache.servers=10.0.0.1:1\nmemcached.cache.hash-strategy=standard",
            "spymemcached-modula",
        ),
        ("mimir", "dns+memcached.example:11211", "finds its servers in DNS"),
        ("xmemcached", "10.0.0.1:1,10.0.0.2:1", "write a blank in place of the comma"),
    ] {
        assert!(failure(&mut import(list, client)).contains(cause), "{list}");
    }
    for list in ["cache.url = a:1; b:2", "memcache_servers = a\n  b\ndebug = true"] {
        assert_eq!(labels(list, "dalli").len(), 2);
    }
    for list in ["10.0.0.1:1 10.0.0.2:1", "memcached.cache:\n  servers: 10.0.0.1:1, 10.0.0.2:1"] {
        assert_eq!(labels(list, "xmemcached").len(), 2);
    }
    for (case, cause) in [
        ("nginx-ip-hash", "a hash of its own"),
        ("redis-client-shards", "Redis::Distributed"),
        ("log-uri-and-upstream", "--key-field"),
    ] {
        assert!(failure(&mut recorded(case)).contains(cause), "{case}");
    }
}

#[test]
fn following_each_note_gives_the_real_programs_answers() {
    let said = |case| text(&output(&mut recorded(case)).stderr);
    assert!(said("xmemcached-default").contains("--from spymemcached-modula"));
    let list = fs::read_to_string(vector("field/xmemcached-default/list.txt")).unwrap();
    let modulo = ring(&mut import(&list, "spymemcached-modula"));
    assert_places_as_recorded(&modulo, "xmemcached-default", "");

    for (case, note, key_start) in [
        ("haproxy-http2", "as a whole URL", "http://cdn.example"),
        ("haproxy-dual-stack", "as ::ffff:a.b.c.d", "::ffff:"),
    ] {
        assert!(said(case).contains(note), "{case}");
        assert_places_as_recorded(&ring(&mut recorded(case)), case, key_start);
    }

    assert!(said("haproxy-rewritten-path").contains("`replace-path` on line 12"));
    let rewritten = ring(&mut recorded("haproxy-rewritten-path"));
    for row in rows(vector("field/haproxy-rewritten-path/expected.tsv")) {
        let changed = &row[0][row[0].find("/clip").unwrap()..];
        assert_eq!(rewritten.servers()[rewritten.lookup(changed)].address(), row[1]);
    }
}

#[test]
fn haproxy_gets_a_note_only_for_what_touches_its_key() {
    for (front, balance, note) in [
        ("http-request set-path /x", "uri path-only", Some("`set-path`")),
        ("http-request set-path /x", "source", None),
        ("http-request set-header Host a", "hdr(host)", Some("`set-header`")),
        ("http-request set-header Other a", "hdr(host)", None),
        ("tcp-request connection set-src int(1)", "hash src", Some("`set-src`")),
        ("bind :443 ssl crt a alpn h2,http/1.1", "uri", Some("HTTP/2")),
        ("bind :443 ssl crt a alpn http/1.1", "uri", None),
        ("bind :443 ssl crt a", "uri path-only", None),
        ("bind :::80", "source", Some("IPv6 socket")),
        ("bind [::]:80 v6only", "source", None),
    ] {
        for target in ["b", "other"] {
            let configuration = format!(
                "defaults\nmode http\nfrontend f\n{front}\nuse_backend {target}\nbackend b\nbalance {balance}\nserver a a:1"
            );
            let said = text(&output(&mut import(&configuration, "haproxy")).stderr);
            match note.filter(|_| target == "b") {
                Some(note) => assert!(said.contains(note), "{configuration}"),
                None => assert!(!said.contains("HAProxy hashes"), "{configuration}"),
            }
        }
    }
}

/// The labels are what Predis 1.1 prints for each connection.
#[test]
fn predis_respells_a_url() {
    for (list, label) in [
        ("tcp://[::1]:6380", "::1:6380"),
        ("redis://[::1]/0?port=7", "::1:7"),
        ("tcp://127.0.0.1:6379?port=6380&weight=2", "127.0.0.1:6380"),
        ("tcp://127.0.0.1?host=127.0.0.2", "127.0.0.2:6379"),
        ("[['host' => '[::1]', 'port' => 1]]", "[::1]:1"),
    ] {
        assert_eq!(labels(list, "predis"), [label]);
    }
}

/// The owners of k0 to k29 are from php-memcached 3.2 with `OPT_LIBKETAMA_COMPATIBLE`.
#[test]
fn laravels_sockets_are_hashed_as_add_server_hashes_them() {
    for (entry, owners) in [
        (
            "['host' => '/tmp/X.sock', 'port' => 0, 'weight' => 100]",
            "aabbaaabbabbbbaabaababbabbaaba",
        ),
        (
            "['host' => '/tmp/X.sock', 'port' => 11212, 'weight' => 100]",
            "babaaaabbbbaabaabaabbbbaabbaba",
        ),
        ("['/tmp/X.sock', 11212, 100]", "aababbaaabbaaaaabbaabbbbaaaaba"),
    ] {
        let list = format!("[{}, {}]", entry.replace('X', "a"), entry.replace('X', "b"));
        let ring = ring(&mut import(&list, "libmemcached"));
        let found = (0..30).map(|number| ["a", "b"][ring.lookup(format!("k{number}"))]);
        assert_eq!(String::from_iter(found), owners, "{entry}");
    }
}

#[test]
fn a_repeated_key_of_an_array_keeps_its_first_place_and_last_value() {
    let list = "['x' => ['a', 1], 'y' => ['b', 2], 'x' => ['c', 3]]";
    assert_eq!(labels(list, "php-memcached"), ["c:3", "b:2"]);
}
