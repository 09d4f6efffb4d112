//! `ketama import`, beside the real programs on the same configurations.

use std::fs;
use std::process::Command;

use fastrand::Rng;
use ketama::{Ring, ServerFile};

use crate::common::command::ketama;
use crate::common::http::{exchange, haproxy, nginx_command};
use crate::common::servers::{Daemon, free_address, memcached};
use crate::common::{input, stdout};

/// The imported ring and its adoption both give each key the real program's server.
fn assert_follows(import: &mut Command, answers: &[(String, String)], case: &str) {
    let file = ServerFile::new("imported", stdout(import));
    let adopted = Ring::parse(file.plan(None, 0.0).unwrap().text).unwrap();
    let keys: Vec<&String> = answers.iter().map(|answer| &answer.0).collect();
    for ring in [file.ring().unwrap(), adopted] {
        for ((key, theirs), in_a_batch) in answers.iter().zip(ring.lookup_many(&keys)) {
            assert_eq!(ring.servers()[ring.lookup(key)].address(), theirs, "{key} in {case}");
            assert_eq!(ring.lookup(key), in_a_batch);
        }
    }
}

fn loopback_client(random: &mut Rng) -> String {
    let mapped = if random.u8(..4) == 0 { "::ffff:" } else { "" };
    format!("{mapped}127.{}.{}.{}", random.u8(..), random.u8(..), random.u8(1..))
}

fn target(random: &mut Rng) -> String {
    let start = random.choice(["/", "/", "/", "http://localhost/"]).unwrap();
    let rest = (0..random.usize(1..24))
        .map(|_| random.choice(b"abcdefgh012//?=.").copied().unwrap() as char);
    start.chars().chain(rest).collect()
}

#[test]
#[ignore = "large, in `make test-all`"]
fn haproxy_in_every_way_to_hash() {
    let (directory, front, back) = (tempfile::tempdir().unwrap(), free_address(), free_address());
    let (port, mut random) = (back.rsplit(':').next().unwrap(), Rng::with_seed(3));
    let functions =
        ["sdbm", "djb2", "wt6", "crc32"].map(|name| [name.to_owned(), format!("{name} avalanche")]);
    let types = ["consistent", "map-based"].map(|method| {
        let named = functions
            .as_flattened()
            .iter()
            .map(|function| format!("hash-type {method} {function}"));
        named.chain([format!("hash-type {method}")]).collect::<Vec<_>>()
    });
    let balances = [
        "source",
        "hash src",
        "hash hdr_val(number)",
        "hash path",
        "hash pathq",
        "hash url",
        "uri",
        "uri whole",
        "uri path-only",
        "uri len 7",
        "uri depth 2",
        "uri whole path-only len 12 depth 1",
    ];
    let binds: String = (1..=6).map(|host| format!(" bind 127.0.0.{host}:{port}\n")).collect();
    let mut text = format!(
        "global\n maxconn 50\ndefaults\n mode http\nfrontend door\n bind {front} accept-proxy\n use_backend %[req.hdr(pool)]\n\
         frontend servers\n{binds} http-request return content-type text/plain lf-string %[dst]:%[dst_port]\n\
         backend checked\n server off {back} check disabled\n server follower {back} track off\n"
    );
    let cases: Vec<(&str, String)> = balances
        .iter()
        .flat_map(|&balance| {
            types.concat().into_iter().chain([String::new()]).map(move |how| (balance, how))
        })
        .collect();
    for (number, (balance, how)) in cases.iter().enumerate() {
        text += &format!("backend {number}\n balance {balance}\n {how}\n");
        let factor = random.u32(1..=12);
        for host in 1..=6 {
            let idle = random
                .choice(["", "", "", "", "disabled", "backup", "track checked/follower"])
                .filter(|_| host > 2)
                .unwrap_or("");
            let weight = random.u32(1..=20) * if idle.is_empty() { factor } else { 1 };
            text += &format!(" server s{host} 127.0.0.{host}:{port} weight {weight} {idle}\n");
        }
    }
    let _proxy = haproxy(directory.path(), &text, &front);
    for (number, (balance, how)) in cases.iter().enumerate() {
        let mut ask = |_| {
            let (client, target, value) =
                (loopback_client(&mut random), target(&mut random), random.i32(..));
            let (family, door) = if client.contains(':') { (6, "::1") } else { (4, "127.0.0.1") };
            let request = format!(
                "PROXY TCP{family} {client} {door} 1 1\r\nGET {target} HTTP/1.0\r\npool: {number}\r\nnumber: {value}\r\n\r\n"
            );
            let key = match *balance {
                "source" | "hash src" => client,
                "hash hdr_val(number)" => value.to_string(),
                _ => target,
            };
            (key, exchange(&front, &request))
        };
        let answers: Vec<_> = (0..60).map(&mut ask).collect();
        let mut import = ketama("import", directory.path().join("haproxy.cfg"));
        assert_follows(
            import.args(["--pool", &number.to_string()]),
            &answers,
            &format!("{balance}, {how}"),
        );
    }
}

#[test]
fn nginx_by_client_address_from_its_files_and_from_its_dump() {
    let (directory, front, back) = (tempfile::tempdir().unwrap(), free_address(), free_address());
    let (port, mut random) = (back.rsplit(':').next().unwrap(), Rng::with_seed(4));
    let methods = [
        "hash $binary_remote_addr consistent",
        "hash $binary_remote_addr",
        "ip_hash; hash $uri consistent",
    ];
    let upstreams = methods.iter().enumerate().map(|(number, method)| {
        format!("upstream u{number} {{ {method}; include servers/*.conf; }}\n")
    });
    let listens: String = (1..=4).map(|host| format!("listen 127.0.0.{host}:{port};")).collect();
    let text = format!(
        "events {{}}\nhttp {{ access_log off;\n{}server {{ {listens} return 200 $server_addr:$server_port; }}\n\
         server {{ listen {front}; set_real_ip_from 127.0.0.1; location / {{ proxy_pass http://$http_pool; }} }} }}\n",
        upstreams.collect::<String>()
    );
    fs::write(directory.path().join("nginx.conf"), text).unwrap();
    fs::create_dir(directory.path().join("servers")).unwrap();
    for host in 1..=4 {
        fs::write(
            directory.path().join(format!("servers/{host}.conf")),
            format!("server 127.0.0.{host}:{port} weight={host};"),
        )
        .unwrap();
    }
    let dump = stdout(nginx_command(directory.path()).arg("-T"));
    let _proxy = Daemon::start(&mut nginx_command(directory.path()), front.clone());
    for (number, method) in methods.into_iter().enumerate() {
        let mut ask = |_| {
            let (client, target) =
                (loopback_client(&mut random), format!("/{}?v={}", random.u32(..), random.u8(..)));
            let answer = exchange(
                &front,
                &format!("GET {target} HTTP/1.0\r\npool: u{number}\r\nX-Real-IP: {client}\r\n\r\n"),
            );
            (if method.contains("$uri") { target } else { client }, answer)
        };
        let (answers, pool): (Vec<_>, _) =
            ((0..300).map(&mut ask).collect(), ["--pool".to_owned(), format!("u{number}")]);
        assert_follows(
            ketama("import", directory.path().join("nginx.conf")).args(&pool),
            &answers,
            method,
        );
        assert_follows(ketama("import", "-").args(&pool).stdin(input(&dump)), &answers, method);
    }
}

fn answers_of(php: &mut Command) -> Vec<(String, String)> {
    let printed = stdout(php);
    let answers: Vec<_> = printed
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(key, server)| (key.into(), server.into()))
        .collect();
    assert!(answers.len() >= 100, "{printed}");
    answers
}

const ASK_THE_CLIENT: &str = r#"
foreach (range(1, 300) as $key) {
    ['host' => $host, 'port' => $port] = $client->getServerByKey("$key");
    echo "$key $host", $host[0] == '/' ? '' : ":$port", "\n";
}"#;

#[test]
fn symfony_dsns() {
    let connect = "require 'Symfony/Component/Cache/autoload.php';
        $client = Symfony\\Component\\Cache\\Adapter\\MemcachedAdapter::createConnection(explode(' ', $argv[1]));";
    let hosts = "host[127.0.0.2:1]=3&host%5B127.0.0.3%5D&host[127.0.0.2:1]=2";
    let options = [
        "weight=9",
        "hash=crc",
        "distribution=modula",
        "distribution=consistent&HASH=fnv1a_32",
        "libketama_compatible=0",
        "hash=murmur&libketama_compatible=1",
    ];
    let dsns = options
        .map(|option| format!("memcached://127.0.0.1:5?{hosts}&{option}"))
        .into_iter()
        .chain([
            format!("memcached:?{hosts}&host[/tmp/a.sock:]=4&distribution=modula"),
            format!(
                "memcached://127.0.0.1/5?{hosts} memcached:///tmp/a.sock/2 memcached://127.0.0.9:7"
            ),
        ]);
    for dsn in dsns {
        let answers = answers_of(Command::new("php").args([
            "-r",
            &format!("{connect}{ASK_THE_CLIENT}"),
            &dsn,
        ]));
        assert_follows(
            ketama("import", "-").args(["--from", "symfony"]).stdin(input(&dsn)),
            &answers,
            &dsn,
        );
    }
}

#[test]
fn php_memcacheds_ini_default() {
    let script = format!(
        "$client = new Memcached(); $client->addServers([['127.0.0.1', 1], ['127.0.0.2', 11211]]);{ASK_THE_CLIENT}"
    );
    for value in ["On", "Off"] {
        let setting = format!("memcached.default_consistent_hash={value}");
        let answers = answers_of(Command::new("php").args(["-d", &setting, "-r", &script]));
        let text = format!("{setting}\n127.0.0.1:1,127.0.0.2");
        assert_follows(
            ketama("import", "-").args(["--from", "php-memcached"]).stdin(input(text)),
            &answers,
            value,
        );
    }
}

#[test]
fn sessions_land_where_a_slipshod_save_path_says() {
    let store = r#"
        $found = '';
        foreach (range(1, 100) as $number) {
            session_id($id = "$argv[1]x$number");
            session_start();
            session_write_close();
            foreach (array_slice($argv, 2) as $address) {
                $client = new Memcached();
                $client->addServer('127.0.0.1', (int) explode(':', $address)[1]);
                $found .= $client->getMulti(["memc.sess.key.$id"]) ? "$id $address\n" : '';
            }
        }
        echo $found;"#;
    let (servers, ini) =
        ([(); 3].map(|()| memcached(free_address())), tempfile::NamedTempFile::new().unwrap());
    let [a, b, c] = servers.each_ref().map(|server| &server.address);
    let paths = [
        format!("\"{a};{b},{c}\""),
        format!("\"{a} {b}, {c}\""),
        format!("{a},{b};{c}"),
        format!("\"{a}?timeout=1,{b}:3,{c} 2\""),
    ];
    let cases =
        paths.iter().flat_map(|path| ["ketama", "ketama_weighted"].map(|kind| (path, kind)));
    for (number, (path, kind)) in cases.enumerate() {
        let text = format!(
            "session.save_handler = memcached\nsession.save_path = {path}\nmemcached.sess_consistent_hash_type = {kind}\nmemcache.session_save_path = \"tcp://{a}\"\n"
        );
        fs::write(&ini, &text).unwrap();
        let answers = answers_of(Command::new("php").arg("-c").arg(ini.path()).args([
            "-r",
            store,
            &number.to_string(),
            a,
            b,
            c,
        ]));
        assert_follows(ketama("import", &ini).args(["--from", "php-session"]), &answers, &text);
    }
}
