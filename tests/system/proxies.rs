//! nginx, HAProxy and memcached's proxy follow a server file, with the configurations in examples/.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::common::cache::{Connection, keys_on, numbered, start_pool};
use crate::common::http::{get, haproxy, nginx_command};
use crate::common::installed::{PREFIX, with_lua};
use crate::common::servers::{Daemon, free_address, other_version, server_command};
use crate::common::story::{Site, assert_near_share, eventually};
use crate::common::web::{nginx, origin, with_lua_paths, write_nginx_conf};
use crate::common::{project, text};

const BAD_FILE: &str = "#ketama dialect=nonsense\n";

fn example(name: &str, site: &Site, address: &str) -> String {
    let text = fs::read_to_string(project("examples").join(name)).unwrap();
    text.replace("/etc/ketama/", site.path("").to_str().unwrap()).replace("127.0.0.1:8080", address)
}

fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    text(&output.stderr)
}

/// A proxy that has just been switched to the site's pool.servers.
struct Story<'a> {
    site: &'a Site,
    keys: Vec<String>,
    /// The server that each key reaches.
    observe: &'a dyn Fn(&[String]) -> Vec<String>,
    /// Called after the file is replaced.
    notify: &'a dyn Fn(),
    log: &'a str,
    /// How many threads or processes each log for themselves.
    loggers: usize,
}

impl Story<'_> {
    fn replace(&self, text: &str) {
        self.site.write("pool.servers", text);
        (self.notify)();
    }

    /// The last server is the newcomer. `unusable` is an address that this proxy cannot be sent to.
    fn tell(&self, before: Vec<String>, mut pool: Vec<Daemon>, unusable: &str) {
        let (site, keys) = (self.site, &self.keys[..]);
        assert!((self.observe)(keys) == before, "keys moved at the switch");

        let newcomer = pool.last().unwrap().address.clone();
        let share = site.plan_growth("pool.servers", &newcomer, "grown");
        let grown = site.owners("grown", keys);
        self.replace(&site.read("grown"));
        eventually("the grown file is followed", || (self.observe)(keys) == grown);
        let moved: Vec<_> = grown.iter().zip(&before).filter(|(now, then)| now != then).collect();
        assert!(moved.iter().all(|(now, _)| **now == newcomer));
        assert_near_share(moved.len(), keys.len(), share);

        for (text, cause) in [(BAD_FILE, "nonsense"), (&format!("{unusable} 1\n"), unusable)] {
            self.replace(text);
            let is_report =
                |line: &&str| line.contains("keeping the last good ring") && line.contains(cause);
            let reports = || site.read(self.log).lines().filter(is_report).count();
            eventually("the cause is logged", || {
                assert!((self.observe)(keys) == grown);
                reports() > 0
            });
            (self.notify)();
            assert!((self.observe)(keys) == grown && reports() <= self.loggers);
        }
        self.replace(&site.read("grown"));

        let dead = pool.remove(0).address.clone();
        let ring = site.ring("grown");
        let survivor = |key: &String| {
            let mut replicas = ring.replicas(key).map(|server| ring.servers()[server].address());
            replicas.find(|address| *address != dead).unwrap().to_owned()
        };
        let expected: Vec<String> = keys.iter().map(survivor).collect();
        let orphan = grown.iter().position(|owner| *owner == dead).unwrap();
        let orphan = orphan..=orphan;
        eventually("a key fails over", || {
            (self.observe)(&keys[orphan.clone()]) == expected[orphan.clone()]
        });
        eventually("only the dead server's keys move", || (self.observe)(keys) == expected);
    }
}

fn answers(address: &str, targets: &[String]) -> Vec<String> {
    targets.iter().map(|target| get(address, target)).collect()
}

#[test]
fn nginx_is_adopted_grown_and_loses_a_server() {
    let (site, address, keys) = (Site::new(), free_address(), numbered("/page?", 1000));
    let (root, pool) = (site.path(""), [(); 4].map(|()| origin(&site.path(""))));
    let servers: String = pool[..3].iter().map(|one| format!("server {};", one.address)).collect();
    let stock = format!(
        "events {{}} http {{ upstream pool {{ hash $request_uri consistent; {servers} }}
            server {{ listen {address}; location / {{ proxy_pass http://pool; }} }} }}"
    );
    let before = answers(&nginx(&root, &stock, &address).address, &keys);
    site.adopt("nginx.conf", "adopted");

    let configuration = with_lua_paths(&example("nginx/nginx.conf", &site, &address), &PREFIX);
    write_nginx_conf(&root, &configuration);
    for (text, cause) in [(BAD_FILE, "nonsense"), ("localhost:80 1\n", "has no IP address")] {
        site.write("pool.servers", text);
        let message = refusal(&mut nginx_command(&root)) + &site.read("error.log");
        assert!(message.contains(cause), "{message}");
    }
    site.write("pool.servers", site.read("adopted"));
    let _proxy = nginx(&root, &configuration, &address);
    let uses = [(); 2].map(|()| get(&address, "/connection").parse::<u32>().unwrap());
    assert_eq!(uses[1], uses[0] + 1, "keep-alive");

    let observe = |keys: &[String]| answers(&address, keys);
    let story = Story {
        site: &site,
        keys,
        observe: &observe,
        notify: &|| {},
        log: "error.log",
        loggers: 1,
    };
    story.tell(before, pool.into(), "localhost:1");
    // Hundreds of requests were the dead server's, but it is remembered.
    assert!((1..=5).contains(&site.read("error.log").matches("Connection refused").count()));
    assert!(get(&address, "/").contains("502 Bad Gateway"));
}

#[test]
fn nginx_takes_turns_for_an_empty_key_as_its_own_hash_does() {
    let (site, address) = (Site::new(), free_address());
    let (root, pool) = (site.path(""), [(); 3].map(|()| origin(&site.path(""))));
    let server = |(one, weight): (&Daemon, u8)| format!("server {} weight={weight};", one.address);
    let servers: String = pool.iter().zip([3, 1, 2]).map(server).collect();
    let stock = format!(
        "events {{}} http {{ upstream pool {{ hash $arg_k consistent; {servers} }}
            server {{ listen {address}; location / {{ proxy_pass http://pool; }} }} }}"
    );
    let targets = vec!["/page".to_owned(); 60];
    let expected = answers(&nginx(&root, &stock, &address).address, &targets);
    site.adopt("nginx.conf", "pool.servers");
    let ours = example("nginx/nginx.conf", &site, &address).replace("var.request_uri", "var.arg_k");
    assert_eq!(
        answers(&nginx(&root, &with_lua_paths(&ours, &PREFIX), &address).address, &targets),
        expected
    );
}

#[test]
#[ignore = "needs root, in `make test-all`"]
fn as_root_a_proxy_refuses_a_file_that_its_workers_cannot_read() {
    let (site, address) = (Site::new(), free_address());
    let root = site.path("");
    site.write("pool.servers", "127.0.0.1:8081 1\n");
    let allow = |mode| {
        fs::set_permissions(site.path("pool.servers"), PermissionsExt::from_mode(mode)).unwrap()
    };
    let for_nginx = with_lua_paths(&example("nginx/nginx.conf", &site, &address), &PREFIX);
    write_nginx_conf(&root, &for_nginx);
    site.write(
        "nginx.conf",
        site.read("nginx.conf").replace("master_process off", "user nobody nogroup"),
    );
    let nginx = nginx_command(&root);
    let for_haproxy = example("haproxy/haproxy.cfg", &site, &address).replacen(
        "global",
        "global\nuser nobody",
        1,
    );
    site.write("haproxy.cfg", for_haproxy.replace(" check", ""));
    site.write("follow.lua", example("haproxy/follow.lua", &site, ""));
    let mut haproxy = server_command("haproxy");
    with_lua(haproxy.args(["-db", "-f", "haproxy.cfg"]).current_dir(&root), &PREFIX, "5.3");
    for mut proxy in [nginx, haproxy] {
        allow(0o600);
        assert!(
            (refusal(&mut proxy) + &site.read("error.log"))
                .contains("the user nobody cannot read it")
        );
        site.write("error.log", "");
        allow(0o644);
        Daemon::start(&mut proxy, address.clone());
    }

    // The module does not read included files, so it must be told of a user that is named in one.
    allow(0o600);
    site.write("user.conf", "user root;");
    site.write(
        "nginx.conf",
        site.read("nginx.conf").replace("user nobody nogroup", "include user.conf"),
    );
    assert!(
        (refusal(&mut nginx_command(&root)) + &site.read("error.log")).contains("option `user`")
    );
    site.write(
        "nginx.conf",
        site.read("nginx.conf").replacen(
            "pool.servers\")",
            "pool.servers\", { user = \"root\" })",
            1,
        ),
    );
    Daemon::start(&mut nginx_command(&root), address);
}

#[test]
fn haproxy_is_adopted_grown_and_loses_a_server() {
    let (site, address, keys) = (Site::new(), free_address(), numbered("/page/", 1000));
    let (root, pool) = (site.path(""), [(); 4].map(|()| origin(&site.path(""))));
    let mut configuration = example("haproxy/haproxy.cfg", &site, &address);
    for (place, server) in pool.iter().enumerate() {
        let checked = format!("{} check inter 200 fall 2", server.address);
        configuration =
            configuration.replace(&format!("127.0.0.1:808{} check", place + 1), &checked);
    }
    let is_stock = |line: &&str| !line.contains("lua") && !line.contains("web4");
    let stock: Vec<_> = configuration
        .lines()
        .filter(is_stock)
        .chain(["balance uri", "hash-type consistent\n"])
        .collect();
    let before = answers(&haproxy(&root, &stock.join("\n"), &address).address, &keys);
    site.adopt("haproxy.cfg", "adopted");

    // Anyone may chroot in a user namespace of their own.
    let is_root = unsafe { libc::geteuid() } == 0;
    let start = || {
        let mut haproxy = server_command(if is_root { "env" } else { "unshare" });
        haproxy.args((!is_root).then_some("-r")).args(["haproxy", "-db", "-f", "haproxy.cfg"]);
        with_lua(haproxy.current_dir(&root), &PREFIX, "5.3");
        haproxy
    };
    let confined = format!("global\nnbthread 2\nchroot {}", root.display());
    site.write("haproxy.cfg", configuration.replacen("global", &confined, 1));
    let outside = Site::new();
    outside.write("pool.servers", site.read("adopted"));
    site.write("follow.lua", example("haproxy/follow.lua", &outside, ""));
    assert!(refusal(&mut start()).contains("outside the chroot"));
    site.write("follow.lua", example("haproxy/follow.lua", &site, ""));
    std::os::unix::fs::symlink(site.path("adopted"), site.path("pool.servers")).unwrap();
    assert!(refusal(&mut start()).contains("make that link relative"));
    std::fs::remove_file(site.path("pool.servers")).unwrap();
    for (text, cause) in [(BAD_FILE, "nonsense"), ("127.0.0.1:1 1\n", "has no server at")] {
        site.write("pool.servers", text);
        let message = refusal(&mut start());
        assert!(message.contains(cause), "{message}");
    }
    site.write("pool.servers", site.read("adopted"));
    let _proxy =
        Daemon::start(start().stderr(File::create(site.path("log")).unwrap()), address.clone());
    let observe = |keys: &[String]| answers(&address, keys);
    let story =
        Story { site: &site, keys, observe: &observe, notify: &|| {}, log: "log", loggers: 2 };
    story.tell(before, pool.into(), "127.0.0.1:1");
}

crate::again_with!([memcached_1_6_38, memcached_newest] [
    super => twemproxy_is_replaced_by_memcacheds_proxy_which_is_grown_and_loses_a_server,
]);

fn twemproxy_is_replaced_by_memcacheds_proxy_which_is_grown_and_loses_a_server() {
    let (site, address, pool) = (Site::new(), free_address(), start_pool(4));
    let (keys, addresses) =
        (numbered("{user}:", 10), pool.iter().map(|one| one.address.clone()).collect::<Vec<_>>());
    let keys = [
        keys,
        (0..1000_u64).map(|i| format!("{:x}", i.wrapping_mul(0x9e37_79b9_7f4a_7c15))).collect(),
    ]
    .concat();
    let turn = std::cell::Cell::new(0);
    let observe = |keys: &[String]| {
        let (mut proxy, value) =
            (Connection::to(&address), turn.replace(turn.get() + 1).to_string());
        keys.iter().for_each(|key| proxy.set(key, &value));
        let alive =
            addresses.iter().filter(|address| std::net::TcpStream::connect(address).is_ok());
        let mut servers: Vec<_> = alive.map(|address| (address, Connection::to(address))).collect();
        let holder = |key: &String| {
            let mut holders = servers
                .iter_mut()
                .filter_map(|(address, to)| (to.get(key)? == value).then_some(*address));
            holders.next().unwrap().clone()
        };
        keys.iter().map(holder).collect::<Vec<_>>()
    };
    let servers: String =
        addresses[..3].iter().map(|address| format!("   - {address}:1\n")).collect();
    let settings = format!(
        "pool:\n  listen: {address}\n  hash: fnv1a_64\n  hash_tag: \"{{}}\"\n  distribution: ketama\n  servers:\n{servers}"
    );
    site.write("nutcracker.yml", settings);
    let mut twemproxy = server_command("nutcracker");
    twemproxy.args(["-c", "nutcracker.yml", "-o", "/dev/null", "-a", "127.0.0.1", "-s"]);
    twemproxy.arg(free_address().split_once(':').unwrap().1).current_dir(site.path(""));
    let twemproxy = Daemon::start(&mut twemproxy, address.clone());
    let before = observe(&keys);
    drop(twemproxy);
    site.adopt("nutcracker.yml", "adopted");

    let status = format!(
        "local pools = ketama.pools({0:?}, {{ tries = 3 }})\nio.stderr:write('in use: ', table.concat({{ ketama.status({0:?}) }}, ' '), '\\n')\nreturn pools --",
        site.path("pool.servers")
    );
    let by_default = example("memcached-proxy/proxy.lua", &site, "");
    site.write("proxy.lua", &by_default);
    let start = || {
        let mut proxy = server_command("memcached");
        proxy.args([
            "-l",
            &address,
            "-U",
            "0",
            "-t",
            "2",
            "-u",
            "root",
            "-o",
            "proxy_config=proxy.lua",
        ]);
        with_lua(proxy.current_dir(site.path("")), &PREFIX, "5.4");
        proxy
    };
    site.write("pool.servers", BAD_FILE);
    assert!(refusal(&mut start()).contains("nonsense"));
    // By default nothing is stored away from its owner, and a replaced file needs no signal.
    site.write("pool.servers", format!("{} 1\n{} 1\n", free_address(), addresses[3]));
    let proxy = Daemon::start(&mut start(), address.clone());
    let orphan = keys.iter().find(|key| site.ring("pool.servers").lookup(key) == 0).unwrap();
    let store = || Connection::to(&address).ask(&format!("set {orphan} 0 0 1\r\n0"));
    assert!(store().starts_with("SERVER_ERROR"));
    site.write("pool.servers", site.read("adopted"));
    eventually("the file is followed", || store() == "STORED");
    drop(proxy);

    site.write("proxy.lua", by_default.replace("return ketama.pools", &status));
    let proxy =
        Daemon::start(start().stderr(File::create(site.path("log")).unwrap()), address.clone());
    assert_eq!(Connection::to(&address).get(&keys[0]).as_deref(), Some("0"));

    let mut client = Connection::to(&address);
    client.set("doomed", "value");
    assert_eq!(client.ask("delete doomed noreply\r\nget doomed"), "END");
    assert_eq!(client.ask("delete doomed"), "NOT_FOUND");

    // A server's own refusal is passed on, and the next server is not asked.
    let is_blind = other_version().unwrap().ends_with("memcached_1_6_38");
    let huge = format!("set huge 0 0 1048570\r\n{}", "x".repeat(1_048_570));
    assert!(Connection::to(&address).ask(&huge).contains("too large"));
    assert_eq!(
        addresses
            .iter()
            .map(|address| Connection::to(address).stat("store_too_large"))
            .sum::<u64>(),
        if is_blind { 3 } else { 1 }
    );
    assert!(keys_on(&addresses[3]).is_empty());

    let notify = || proxy.signal(libc::SIGHUP);
    Story { site: &site, keys, observe: &observe, notify: &notify, log: "log", loggers: 1 }.tell(
        before,
        pool,
        "/run/a.sock",
    );
    let in_use = format!("in use: {} the proxy cannot connect", site.ring("grown").fingerprint());
    assert!(site.read("log").contains(&in_use), "{}", site.read("log"));
}
