//! `ketama import`: recorded answers of the real programs, and what it must refuse.

use std::fs;

use crate::common::command::{failure, file, ketama};
use crate::common::{input, output, rows, stdout, text, utf16, vector};

#[test]
fn recorded_configurations_however_they_are_saved() {
    let cases: Vec<_> =
        fs::read_dir(vector("import")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(cases.len() >= 13);
    for case in cases {
        let names = [
            "nutcracker.yml",
            "nginx.conf",
            "haproxy.cfg",
            "cluster-nodes.txt",
            "servers.txt",
            "php.ini",
        ];
        let configuration =
            names.map(|name| case.join(name)).into_iter().find(|path| path.exists()).unwrap();
        let arguments = fs::read_to_string(case.join("args")).unwrap();
        let imported = output(ketama("import", &configuration).args(arguments.split_whitespace()));
        assert!(
            text(&imported.stderr).lines().all(|line| line.starts_with("ketama: note:")),
            "{case:?}"
        );
        assert!(!text(&imported.stdout).contains("example@"));

        let keys = rows(case.join("expected.tsv")).into_iter().map(|row| row[0].clone());
        let found =
            output(ketama("lookup", "-").arg("--").args(keys).stdin(input(&imported.stdout)));
        assert!(
            found.stdout == fs::read(case.join("expected.tsv")).unwrap() && found.stderr.is_empty(),
            "{case:?}"
        );

        let adopted =
            output(ketama("plan", "-").args(["--max-move", "0%"]).stdin(input(&imported.stdout)));
        let keys = rows(case.join("expected.tsv")).into_iter().map(|row| row[0].clone());
        assert!(
            output(ketama("lookup", "-").arg("--").args(keys).stdin(input(adopted.stdout))).stdout
                == found.stdout,
            "{case:?}"
        );

        let plain = fs::read_to_string(&configuration).unwrap();
        for saved in [
            utf16(&plain.replace('\n', "\r\n")),
            format!("\u{feff}{}", plain.replace('\n', "\r")).into(),
        ] {
            let mut again = ketama("import", "-");
            again.args(arguments.split_whitespace()).stdin(input(saved)).current_dir(&case);
            assert!(output(&mut again).stdout == imported.stdout, "{case:?}");
        }
    }
}

fn import(configuration: &str, kind: &str) -> std::process::Command {
    let mut command = ketama("import", "-");
    command.stdin(input(configuration)).args(["--from", kind].iter().filter(|_| !kind.is_empty()));
    command
}

#[test]
fn connection_strings() {
    let nodes = "CONFIG cluster 0 70\r\n12\na.example.com|10.0.0.1|11211 b.example.com|10.0.0.2|11212\n\r\nEND\r\n";
    for (kind, list, expected) in [
        (
            "spymemcached",
            nodes,
            "spymemcached|a.example.com:11211 1 name=10.0.0.1:11211|b.example.com:11212 1 name=10.0.0.2:11212",
        ),
        ("php-memcached", nodes, "libmemcached-modula|a.example.com:11211 1|b.example.com:11212 1"),
        (
            "xmemcached",
            "10.0.0.1:1 h/10.0.0.2:2 [fd00::1]:3",
            "xmemcached|10.0.0.1:1 1|h:2 1 name=h/10.0.0.2:2|[fd00::1]:3 1 name=[fd00:0:0:0:0:0:0:1]:3",
        ),
        (
            "python-memcached",
            "['a:1', 'unix:/run/a.sock', 'inet6:[::1]']",
            "python-memcached|a:1 1|/run/a.sock 1|[::1]:11211 1",
        ),
        ("pylibmc", "a;b:2:3", "libmemcached-modula|a:11211 1|b:2 3"),
        (
            "libmemcached hash=murmur",
            "--SERVER=a:0/?2 --SOCKET=/s",
            "libmemcached hash=murmur|a:11211 2|/s 1",
        ),
        (
            "predis",
            "redis://:pw@a/3?weight=20\ntcp://b:1?alias=x&password=pw",
            "predis|a:6379 20|b:1 100",
        ),
        (
            "php-session",
            "php_value session.save_path \"a:1,b:2\"",
            "libmemcached-consistent|a:1 1|b:2 1",
        ),
        (
            "php-session",
            "php_flag memcached.sess_consistent_hash off\nphp_value session.save_path a:1",
            "libmemcached-modula|a:1 1",
        ),
        (
            "php-session",
            "php_admin_flag[memcached.sess_consistent_hash] = off\nphp_flag[memcached.sess_consistent_hash] = on\nphp_value[session.save_path] = a:1",
            "libmemcached-modula|a:1 1",
        ),
        ("pecl-memcache", "memcache.hash_function = fnv\na:1", "pecl-memcache hash=fnv1a_32|a:1 1"),
        (
            "php-memcached",
            "array( // the pool\n'a:1', # first\n// 'old:1',\n/* 'b:1',\nretired */ \"c:1\",\n);",
            "libmemcached-modula|a:1 1|c:1 1",
        ),
        ("dalli", "a:1, # primary one\nb:1 // spare", "dalli|a:1 1|b:1 1"),
        ("", "MEMCACHED_URL=memcached://me:pw@a?host[b:2]=3", "libmemcached|a:11211 1|b:2 3"),
        (
            "",
            "backend p\nbalance hash src\nhash-type map-based none\nserver a a:1",
            "haproxy-map hash=none key=ip|a:1 1",
        ),
        ("dalli", "ENV MEMCACHE_SERVERS a:1,b:2", "dalli|a:1 1|b:2 1"),
        ("dalli", "export MEMCACHE_SERVERS='a, b:2'", "dalli|a:11211 1|b:2 1"),
        ("uhashring", "CACHE_SERVERS=a,b:1", "uhashring|a:11211 1 name=a|b:1 1"),
        (
            "php-memcache-session",
            "memcache.hash_strategy=standard\nphp_value[session.save_path] = 'unix:///s:0?weight=2'",
            "pecl-memcache-standard key_suffix=-0|/s 2",
        ),
    ] {
        let imported = stdout(&mut import(list, kind)).replace('\t', " ");
        let lines: Vec<&str> =
            imported.lines().filter(|line| !line.trim_start().starts_with("# ")).collect();
        assert_eq!(lines.join("|"), format!("#ketama dialect={expected}"));
    }
}

#[test]
fn the_words_around_a_list_are_never_servers() {
    for (kind, text, advice) in [
        ("php-session", "ini_set('session.save_path', 'a:1,b:1');", "give the list alone"),
        ("dalli", "setx MEMCACHE_SERVERS a:1,b:1", "give the list alone"),
        ("python-memcached", "Client(['a:1', 'b:1'])", "give the list alone"),
        ("php-session", "session.save_handler = files\nsession.save_path = /tmp", "save_handler"),
        ("", "apiVersion: v1\ndata:\n  a.yml: |\n    p:\n      servers:\n", "Kubernetes"),
    ] {
        let said = failure(&mut import(text, kind));
        assert!(said.contains(advice), "{text}: {said}");
    }
}

#[test]
fn what_cannot_be_followed_is_named_with_its_line() {
    let twemproxy = |setting: &str| format!("p:\n  servers:\n   - a:1:1\n  {setting}\n");
    let nginx =
        |setting: &str| format!("upstream p {{\nhash $k consistent;\nserver a:1;\n{setting}\n}}");
    let haproxy = |setting: &str| {
        format!("backend p\nbalance uri\nhash-type consistent\n{setting}\nserver a a:1\n")
    };
    for (configuration, named) in [
        (twemproxy("distribution: random"), "`distribution`"),
        (twemproxy("hash: sha1"), "`hash`"),
        (twemproxy("hash_tag: '{'"), "`hash_tag`"),
        (twemproxy("distrbution: modula"), "`distrbution`"),
        (twemproxy(" - b:1:0"), "weight above 0"),
        (nginx("ip_hash;"), "`ip_hash`"),
        (nginx("sticky cookie c;"), "`sticky`"),
        (nginx("server b:1 weight=0;"), "`weight`"),
        (nginx("server b service=http;"), "`service`"),
        (nginx("include missing.conf;"), "`include`"),
        (nginx("server b:1 down; hash $k;"), "`down`"),
        (nginx("balancer_by_lua_block { x = '}' --[[ } ]] }"), "`balancer_by_lua_block`"),
        (haproxy("balance roundrobin"), "`balance`"),
        (haproxy("hash-type consistent md5"), "`hash-type`"),
        (haproxy("balance uri depth 0"), "`balance`"),
        (haproxy("server b b:1 send-proxy \"$MORE\""), "environment"),
        (haproxy("server b b:1 inter \"${MORE[*]}\""), "environment"),
        (haproxy("\"${SERVER[*]}\""), "environment"),
        (haproxy("mode \"$MODE\""), "environment"),
        (haproxy("balance hdr(x)\nmode tcp"), "round-robin"),
        ("defaults\nlisten p\nbind :1\nbalance uri\nserver a a:1\n".to_owned(), "round-robin"),
        (haproxy("{% for host in hosts %}"), "template"),
        (nginx("server <%= @host %>;"), "rendered"),
        (twemproxy(" - {{ .Values.host }}:1:1"), "template"),
        (nginx("include absent/*.conf;"), "nginx -T"),
        (haproxy("stick on src"), "`stick`"),
        (haproxy("server-template s 3 a:1"), "`server-template`"),
        (haproxy("server b b:1 hash-key addr"), "`hash-key`"),
        (haproxy("server b b:1 weight \"$W\""), "`weight`"),
        (haproxy("server b b:1 check \"${MORE}\""), "environment"),
        (haproxy("server b \"${HOST}\":1"), "`server`"),
        ("backend p\nbalance uri\n.if defined(X)\nserver a a:1\n.endif\n".to_owned(), "`.if`"),
    ] {
        let said = failure(&mut import(&configuration, ""));
        assert!(
            said.contains(named) && said.contains("(line 4 in standard input)"),
            "{configuration}\n{said}"
        );
    }
    let node = |slots| {
        format!("{} 10.0.0.1:7000@17000 master - 0 0 1 connected {slots}\n", "a".repeat(40))
    };
    for (configuration, kind, cause) in [
        ("memcached://a?host[b]", "libmemcached", "--from symfony"),
        ("memcached://a?distribution=virtual_bucket", "symfony", "`distribution`"),
        ("session.save_path = \"tcp://a:1;tcp://b:1\"", "php-memcache-session", "semicolon"),
        ("a:1,b:1 ; old", "dalli", "give the list alone"),
        ("servers\na:1\nb:1", "dalli", "give the list alone"),
        ("upstream p { server a; }", "", "round-robin"),
        (&node("0-100"), "", "slot 101 has no owner"),
        (&node("0-16383 7"), "", "two owners"),
        ("a:1,b:1", "", "needs --from"),
        ("a:1", "nope", "--from takes"),
        ("tcp://a:1", "php-session", "php-memcache-session"),
        ("a:1", "spymemcached", "host/ip:port"),
        ("[['a:1', 2]]", "python-memcached", "strings and tuples"),
        ("a:1:2", "gomemcache", "no weight"),
    ] {
        let said = failure(&mut import(configuration, kind));
        assert!(said.contains(cause), "{configuration}\n{said}");
    }
}

#[test]
fn several_pools_are_listed_and_a_version_that_matters_is_said() {
    let configuration = vector("import/haproxy-defaults-hdr/haproxy.cfg");
    for arguments in [&[][..], &["--pool", "nope"]] {
        assert!(
            failure(ketama("import", &configuration).args(arguments))
                .ends_with(":\n  be_static (cannot be imported)\n  be_users\n")
        );
    }
    assert!(
        text(&output(ketama("import", &configuration).args(["--pool", "be_users"])).stderr)
            .contains("--from haproxy-3.0")
    );
}

#[test]
fn no_password_is_printed() {
    for secret in [
        "s3cret",
        "123,s3cret",
        "123/s3cret",
        "1?s3cret",
        "a@s3cret",
        "s3cret#",
        "\"s3cret",
        "*s3cret: x",
    ] {
        for (template, kind) in [
            ("memcached://user:PW@a:1,b:1", "dalli"),
            ("user:PW@a:1", "dalli"),
            ("tcp://a:1?password=PW", "predis"),
            ("MEMCACHE_PASSWORD=PW", "dalli"),
            ("p:\n  redis_auth: PW\n  servers:\n   - a:1:1\n", ""),
            ("p:\n  servers:\n   - user:PW@a:1:1\n", ""),
            ("upstream p { hash $k consistent; server user:PW@a:1; }", ""),
            ("backend p\nstats auth admin:PW\nserver a admin:PW@a:1\n", ""),
        ] {
            let run = import(&template.replace("PW", secret), kind).output().unwrap();
            let said = text(&[run.stdout, run.stderr].concat());
            assert!(!said.contains("s3cret") && !said.contains("user"), "{template}: {said}");
        }
    }
    let said = failure(
        ketama("lookup", file("p:\n  redis_auth: s3cret\n  servers:\n   - a:1:1\n").path())
            .arg("key"),
    );
    assert!(said.contains("ketama import") && !said.contains("s3cret"), "{said}");
}

#[test]
fn size_nesting_aliases_and_includes_have_limits() {
    for (configuration, kind, cause) in [
        ("#\n".repeat(9 << 20), "nginx", "16 MiB"),
        ("a { ".repeat(100_000), "nginx", "limit of 32"),
        ("- ".repeat(100_000), "twemproxy", "limit of 32"),
        ("a: &a [x, x]\nb: &b [*a, *a]\n".to_owned(), "twemproxy", "alias"),
    ] {
        assert!(failure(&mut import(&configuration, kind)).contains(cause), "{cause}");
    }
    let directory = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(directory.path().join(name), text).unwrap();
    write("loop", "http { include other; }");
    write("other", "\ninclude ./other;");
    (0..20)
        .for_each(|level| write(&level.to_string(), &format!("include {};", level + 1).repeat(9)));
    write("device", "upstream p { hash $k; include /dev/zero; }");
    for (name, cause) in [
        ("loop", "includes itself (line 2 in "),
        ("0", "limit of 10000 files"),
        ("device", "cannot be read"),
    ] {
        assert!(
            failure(ketama("import", directory.path().join(name)).args(["--from", "nginx"]))
                .contains(cause),
            "{name}"
        );
    }
}

#[test]
fn configurations_from_the_field() {
    let cases = fs::read_dir(vector("field")).unwrap().map(|entry| entry.unwrap().path());
    let mut followed = 0;
    for case in
        cases.filter(|case| ["expected.tsv", "args"].iter().all(|name| case.join(name).exists()))
    {
        let arguments = fs::read_to_string(case.join("args")).unwrap();
        let mut import = std::process::Command::new(env!("CARGO_BIN_EXE_ketama"));
        let imported = output(import.args(arguments.split_whitespace()).current_dir(&case));
        let ring = ketama::Ring::parse(&imported.stdout).unwrap();
        let agrees = |row: &Vec<String>| ring.servers()[ring.lookup(&row[0])].address() == row[1];
        match rows(case.join("expected.tsv")).iter().all(agrees) {
            true => followed += 1,
            false => {
                let reasons = ["not that library's default", "With no locator", "HAProxy hashes"];
                assert!(reasons.iter().any(|it| text(&imported.stderr).contains(it)), "{case:?}");
            }
        }
    }
    assert_eq!(followed, 23);
}

#[test]
fn what_may_be_missing_gets_a_note() {
    let haproxy = |setting: &str| {
        format!(
            "backend p\nmode http\nbalance uri\nhash-type consistent\n{setting}\nserver a a:1\n"
        )
    };
    for (configuration, kind, note) in [
        (haproxy("hash-balance-factor 150"), "", "hash-balance-factor"),
        (haproxy("hash-preserve-affinity maxconn"), "", "hash-preserve-affinity"),
        (haproxy("server b b:1 track elsewhere/b"), "", "tracks one"),
        ("backend p\nbalance uri\nserver a a:1\n".into(), "", "`mode http`"),
        ("session.save_path = a:1;b:1".into(), "php-session", "starts a comment"),
        ("a:1 b:1".into(), "php-session", "Only a comma"),
        ("memcached://a:1?weight=3".into(), "dalli", "ignores weight="),
    ] {
        let said = text(&output(&mut import(&configuration, kind)).stderr);
        assert!(said.contains(note), "{configuration}: {said}");
    }
}

#[test]
fn redis_masters_without_slots_or_a_plain_port() {
    let mut nodes = fs::read_to_string(vector("field/redis-empty-master/nodes.txt")).unwrap();
    nodes = nodes.replace("21102@21202", "0@21202,,tls-port=6380,shard-id=1");
    let ring = ketama::Ring::parse(stdout(&mut import(&nodes, ""))).unwrap();
    let servers: Vec<_> =
        ring.servers().iter().map(|server| (&server.address()[10..], server.weight())).collect();
    assert_eq!(servers, [("21101", 5461), ("6380", 5462), ("21103", 5461), ("21104", 0)]);
}

#[test]
fn lists_from_the_field_place_keys_as_their_clients_do() {
    for (case, list, client, answers, note) in [
        ("addservers-list", "list.txt", "libmemcached", "expected.tsv", "--dry-run"),
        (
            "elasticache-nodes",
            "nodes.txt",
            "spymemcached",
            "expected-1.1.2.tsv",
            "SHA-384, which no dialect",
        ),
        ("spy-default", "list.txt", "spymemcached-modula", "expected.tsv", "--dry-run"),
        (
            "option-order",
            "list.txt",
            "libmemcached-consistent hash=md5",
            "expected.tsv",
            "--dry-run",
        ),
    ] {
        let path = |name| vector("field").join(case).join(name);
        let imported = output(ketama("import", path(list)).args(["--from", client]));
        let (ring, said) = (ketama::Ring::parse(&imported.stdout).unwrap(), text(&imported.stderr));
        assert!(
            said.contains(note) && said.ends_with("ketama warm FILE FILE --dry-run\n"),
            "{said}"
        );
        for row in rows(path(answers)) {
            assert_eq!(ring.servers()[ring.lookup(&row[0])].address(), row[1], "{case}");
        }
    }
    let said = text(&output(&mut import("127.0.0.1:1", "spymemcached")).stderr);
    assert!(
        said.contains("--from spymemcached-modula")
            && said.contains("--from spymemcached-consistent")
    );
    let weighted = fs::read_to_string(vector("field/dsn-weights/servers.txt")).unwrap();
    assert!(failure(&mut import(&weighted, "libmemcached")).contains("--from symfony"));
    assert!(stdout(&mut import(&weighted, "symfony")).contains(":21211\t70"));
    let escaped = fs::read_to_string(vector("field/amp-options/php.ini")).unwrap();
    let escaped = escaped
        .replace("weight=1&amp;timeout=2\"", "timeout=2&amp;weight=5\"")
        .replace("weight=1", "weight=3");
    assert!(
        stdout(&mut import(&escaped, "php-memcache-session"))
            .contains(":21211\t3\n127.0.0.1:21212\t1\n")
    );
}

#[test]
fn php_arrays_of_servers() {
    let laravel = "'servers' => [\n  // The first\n  ['host' => 'a', 'port' => 1, 'weight' => 100],\n  ['weight' => 5, 'port' => '2', 'host' => '/run/b'],\n],";
    for array in [laravel, "array(array(\"a\", 1, 100), array('/run/b', 0, 5));"] {
        assert!(
            stdout(&mut import(array, "libmemcached")).contains("\na:1\t100\n/run/b\t"),
            "{array}"
        );
    }
    let refusal =
        failure(&mut import(&laravel.replace("'a'", "env('HOST', 'secret')"), "php-memcached"));
    assert!(refusal.contains("in place of env()") && !refusal.contains("secret"));
}

#[test]
fn a_port_above_65535_gets_a_warning() {
    let (list, fine) = (file("a:1 1\nb:112111 1\n"), file("a:65535 1\n[::1]:65535 1\n"));
    let checked = ketama("check", &list).output().unwrap();
    assert!(
        checked.status.code() == Some(3)
            && text(&checked.stdout).contains("no port is above 65535")
    );
    for planned in [&mut ketama("plan", &list), ketama("plan", &fine).args(["--add", "c:65536"])] {
        assert!(text(&output(planned).stderr).contains("no port is above 65535"));
    }
    output(&mut ketama("check", &fine));
}
