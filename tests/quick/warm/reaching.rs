//! Reaching the servers: other addresses, TLS and passwords, and the true cause when that fails.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use super::{Client, advised, change, copy, fail, growth, movers, refusal, succeed, warm};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::output;
use crate::common::servers::{Daemon, free_address, memcached_with, server_command};
use crate::common::story::{Site, eventually};

/// An authority `ca.pem`, and `own.pem` with `own.key` for 127.0.0.1 and cache.test.
fn make_certificates(site: &Site) {
    let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let script = format!(
        "openssl req -x509 {new_key} -subj /CN=ca -keyout ca.key -out ca.pem
         openssl req -x509 {new_key} -subj /CN=own -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1,DNS:cache.test -addext basicConstraints=CA:FALSE
         chmod a+r own.key"
    );
    output(Command::new("sh").args(["-ec", &script]).current_dir(site.path("")));
}

#[test]
fn live_tls_is_verified_and_carries_a_whole_change() {
    let (site, keys) = (Site::new(), numbered("key:", 5000));
    make_certificates(&site);
    let path = |name: &str| site.path(name).display().to_string();
    let settings = format!(
        "ssl_chain_cert={},ssl_key={},ssl_ca_cert={},ssl_verify_mode=2",
        path("own.pem"),
        path("own.key"),
        path("ca.pem")
    );
    // Each has a plain port too, through which the test looks.
    let plain = [(); 2].map(|()| free_address());
    let pool = plain.each_ref().map(|plain| {
        memcached_with(free_address(), &["-Z", "-o", &settings, "-l", &format!("notls:{plain}")])
    });
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    Connection::to(&plain[0]).fill(&keys);
    let tls = "old new --tls --tls-ca ca.pem --tls-cert own.pem --tls-key own.key";
    refusal(&site, "old new --follow", "needs_tls");
    for (wrong, advice) in [
        ("old new --tls --tls-ca ca.pem".into(), "--tls-cert"),
        (tls.replace("ca.pem", "own.pem"), "--tls-ca"),
        (format!("{tls} --tls-name other.test"), "--tls-name"),
    ] {
        let message =
            refusal(&site, &format!("{wrong} --follow"), "tls_failed")["errors"][0].to_string();
        assert!(message.split("\\n").next().unwrap().contains(advice), "{message}");
    }
    assert!(
        refusal(&site, "old new --follow --tls --tls-ca own.key", "bad_input")["errors"][0]
            .to_string()
            .contains("no certificate")
    );
    let mut following = Following::start(&mut warm(&site, &format!("{tls} --tls-name cache.test")));
    Connection::to(&plain[0]).set("key:1", &"x".repeat(500_000));
    eventually("it is carried", || Connection::to(&plain[1]).stat("bytes") > 800_000);
    following.interrupt();
    succeed(&site, &format!("{tls} --finish"));
    assert_eq!(plain.map(|address| keys_on(&address).len()), [0, keys.len()]);
}

#[test]
fn live_a_password_is_sent_only_where_it_is_wanted_and_shown_nowhere() {
    let (site, keys) = (Site::new(), numbered("key:", 50));
    site.write("users", "someone:s3cret\r\n");
    site.write("server-users", "someone:s3cret\n");
    site.write("wrong", "someone:s3cre\n");
    let pool = [vec![], vec!["-Y".to_owned(), site.path("server-users").display().to_string()]];
    let pool = pool.map(|options| {
        memcached_with(free_address(), &Vec::from_iter(options.iter().map(String::as_str)))
    });
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    Connection::to(&pool[0].address).fill(&keys);
    refusal(&site, "old new --follow", "needs_password");
    assert!(
        !refusal(&site, "old new --follow --auth-file wrong", "wrong_password")
            .to_string()
            .contains("s3cre")
    );
    let mut following = Following::start(&mut warm(&site, "old new --auth-file users"));
    following.interrupt();
    assert!(
        !format!("{:?}", following.seen).contains("s3cret")
            && keys_on(&pool[0].address).len() == keys.len()
    );
    assert_eq!(
        succeed(&site, "old new --auth-file users --finish")["old_copies_deleted"],
        keys.len()
    );
    let mut new = Connection::to(&pool[1].address);
    assert_eq!(
        (new.ask("set auth 0 0 14\r\nsomeone s3cret"), new.get("key:7")),
        ("STORED".into(), Some("key:7".into()))
    );
}

#[test]
fn live_changes_are_told_apart_by_the_servers_that_answer() {
    let (pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 900));
    // Labels, which are never looked up. The second server has another in the new file.
    let (labels, servers) =
        (["a.invalid:1", "b.invalid:1", "c.invalid:1", "b2.invalid:1"], [0, 1, 2, 1]);
    site.write("old", "a.invalid:1 1\nb.invalid:1 1\n");
    site.write("new", "a.invalid:1 1\nb2.invalid:1 1\nc.invalid:1 1\n");
    let dial: String = labels
        .iter()
        .zip(servers)
        .map(|(label, server)| format!(" --connect-to {label}={}", pool[server].address))
        .collect();
    let server_of = |file: &str, key: &String| {
        servers
            [labels.iter().position(|label| *label == Client::new(&site, file).home(key)).unwrap()]
    };
    let homes: Vec<[usize; 2]> =
        keys.iter().map(|key| ["old", "new"].map(|file| server_of(file, key))).collect();
    keys.iter()
        .zip(&homes)
        .for_each(|(key, home)| Connection::to(&pool[home[0]].address).set(key, key));
    let pass = copy(&site, &format!("old new{dial}"));
    assert_eq!(
        (&pass["listed"], &pass["copied"]),
        (&keys.len().into(), &homes.iter().filter(|home| home[0] != home[1]).count().into())
    );

    site.write("direct", list_of(&pool[..2]));
    site.write("smaller", list_of(&pool[..1]));
    refusal(&site, "direct smaller --follow", "other_change");
    succeed(&site, &format!("old new --finish{dial}"));
    for (place, server) in pool.iter().enumerate() {
        let own = keys.iter().zip(&homes).filter(|(_, home)| home[1] == place);
        assert_eq!(keys_on(&server.address), own.map(|(key, _)| key.clone()).collect());
    }
    // The same files, on other servers, are a change that has not begun.
    let (others, mut dial) = (start_pool(3), dial);
    pool.iter()
        .zip(&others)
        .for_each(|(server, other)| dial = dial.replace(&server.address, &other.address));
    refusal(&site, &format!("old new --finish{dial}"), "no_first_pass");
    refusal(&site, "old new --follow --connect-to d.invalid:1=127.0.0.1:1", "bad_input");
}

/// Answers `stats` as a memcached of that version does, and a listing with `listing`.
fn mock(version: &'static str, listing: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let serve = move |mut stream: TcpStream| {
        for line in BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok) {
            let stats = format!(
                "STAT pid 1\r\nSTAT time 99\r\nSTAT uptime 9\r\nSTAT cmd_flush 0\r\nSTAT version {version}\r\nEND\r\n"
            );
            let answer = match &line[..2] {
                "st" => &stats,
                "lr" => listing,
                "mg" => "EN\r\n",
                _ => "ERROR\r\n",
            };
            let _ = stream.write_all(answer.as_bytes());
        }
    };
    thread::spawn(move || {
        listener.incoming().flatten().for_each(|stream| drop(thread::spawn(move || serve(stream))))
    });
    address
}

#[test]
fn live_a_server_in_trouble_is_named_with_the_true_cause_and_nothing_is_lost() {
    let (site, source, keys) = (Site::new(), start_pool(1), numbered("key:", 12));
    site.write("old", list_of(&source));
    keys.iter().for_each(|key| Connection::to(&source[0].address).set(key, &"x".repeat(400_000)));
    let mut troubled = Vec::from(
        [
            (&["-X"][..], "no_listing"),
            (&["-o", "no_lru_crawler"], "no_listing"),
            (&["-C"], "no_cas"),
            (&["-c", "30"], "connection_limit"),
        ]
        .map(|(options, cause)| (memcached_with(free_address(), options), cause)),
    );
    let _crowd: Vec<_> = (0..40).map(|_| Connection::to(&troubled[3].0.address)).collect();
    let (sasl, mut command) = (free_address(), server_command("memcached"));
    site.write("memcached.conf", "mech_list: plain\n");
    command
        .args(["-S", "-l", &sasl, "-U", "0", "-u", "nobody"])
        .env("SASL_CONF_PATH", site.path(""));
    troubled.push((Daemon::start(&mut command, sasl), "needs_sasl"));
    let proxy = free_address();
    site.write(
        "proxy.yml",
        format!("pool:\n  listen: {proxy}\n  servers:\n    - {}:1\n", source[0].address),
    );
    let mut command = server_command("nutcracker");
    command
        .args([
            "-a",
            "127.0.0.1",
            "-s",
            free_address().rsplit(':').next().unwrap(),
            "-o",
            "/dev/null",
            "-c",
        ])
        .arg(site.path("proxy.yml"));
    troubled.push((Daemon::start(&mut command, proxy), "proxy"));
    let mocks = [
        (free_address(), "server_dead"),
        (mock("1.6.12", ""), "server_too_old"),
        (mock("1.6.22", "ERROR\r\n"), "no_listing"),
        (mock("1.6.38", "key=half"), "server_silent"),
        (mock("1.6.38", "\x1b[2J\r\n"), "unexpected_answer"),
    ];
    for (address, cause) in
        troubled.iter().map(|(server, cause)| (server.address.clone(), *cause)).chain(mocks)
    {
        site.write("new", format!("{address} 1\n"));
        let timeout = if cause == "server_silent" { 3 } else { 60 };
        let report = refusal(&site, &format!("old new --dry-run --timeout {timeout}"), cause);
        let message = report["errors"][0].as_str().unwrap();
        assert!(message.contains(&address) && !message.contains('\x1b'), "{cause}: {message}");
        assert_eq!(keys_on(&source[0].address).len(), keys.len());
    }
    site.write("new", "a,b 1\n");
    assert!(fail(&site, "old new --follow").contains("cannot connect to \"a,b\""));
    refusal(&site, "old new --follow", "bad_input");
}

#[test]
fn live_items_that_a_server_refuses_are_misses_and_no_failure() {
    for options in [&["-m", "2", "-M"][..], &["-I", "128k", "-o", "slab_chunk_max=65536"]] {
        let pool = [memcached_with(free_address(), &[]), memcached_with(free_address(), options)];
        let (site, keys) = (Site::new(), numbered("key:", 12));
        site.write("old", list_of(&pool[..1]));
        site.write("new", list_of(&pool[1..]));
        keys.iter().for_each(|key| Connection::to(&pool[0].address).set(key, &"x".repeat(400_000)));
        let mut following = Following::start(&mut warm(&site, "old new"));
        assert!(following.warning("items_refused", pause).to_string().contains(&pool[1].address));
        assert_eq!(keys_on(&pool[0].address).len(), keys.len());
    }
}

#[test]
fn live_redis_is_called_by_its_name() {
    let (site, address) = (Site::new(), free_address());
    let mut redis = server_command("redis-server");
    redis.args([
        "--bind",
        "127.0.0.1",
        "--save",
        "",
        "--port",
        address.rsplit(':').next().unwrap(),
    ]);
    let pool = [Daemon::start(redis.current_dir(site.path("")), address)];
    site.write("old", list_of(&pool));
    refusal(&site, "old old --dry-run", "not_memcached");
}

#[test]
fn live_the_advice_for_a_dead_server_keeps_the_other_options() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 300));
    let (site, mut old, new) = growth(&pool);
    old.fill("", &keys);
    assert!(!movers(&old, &new, &keys).is_empty());
    let dead = pool.pop().unwrap().address.clone();
    let next = advised(
        &refusal(&site, "old new --follow --leave=-odd --rate 5000", "server_dead"),
        "server_is_dead",
    );
    assert_eq!(next, format!("old new --follow --leave=-odd --down {dead} --rate 5000"));
    change(&site, &next.replace(" --follow", ""));
    assert_eq!(old.survivors(&keys), keys.len());
}
