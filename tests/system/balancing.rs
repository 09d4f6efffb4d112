//! When servers fail, hang or are drained, the proxies' adapters do what the stock balancers do.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use crate::common::cache::numbered;
use crate::common::http::{get, nginx_command};
use crate::common::installed::{PREFIX, with_lua};
use crate::common::servers::{Daemon, free_address, other_version, server_command};
use crate::common::story::{Site, eventually};
use crate::common::text;
use crate::common::web::{nginx, origin, with_lua_paths, write_nginx_conf};

/// A web server that gives `answer` each request's number on its connection, and hangs up if that is false.
fn backend(answer: impl Fn(usize, &mut TcpStream) -> bool + Send + Sync + 'static) -> String {
    let (listener, answer) = (TcpListener::bind(free_address()).unwrap(), Arc::new(answer));
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let (answer, lines) =
                (answer.clone(), BufReader::new(stream.try_clone().unwrap()).lines());
            let requests = lines.map_while(Result::ok).filter(String::is_empty);
            thread::spawn(move || {
                requests.enumerate().all(|(number, _)| answer(number, &mut stream))
            });
        }
    });
    address
}

fn reply(stream: &mut TcpStream) -> bool {
    stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").is_ok()
}

/// `options` is for the adapter's `load`; with none, nginx uses its own hash.
fn nginx_conf(site: &Site, address: &str, servers: &[&str], options: Option<&str>) -> String {
    let lines: String = servers.iter().map(|server| format!("{server} 1\n")).collect();
    site.write("pool", format!("#ketama dialect=nginx\n{lines}"));
    let pool = site.path("pool");
    let own: String =
        servers.iter().map(|server| format!("server {server} fail_timeout=2;")).collect();
    let (load, upstream) = match options {
        None => (String::new(), format!("hash $request_uri consistent; {own}")),
        Some(options) => (
            format!(
                "init_by_lua_block {{ require('ketama.nginx').load({pool:?}, {{ fail_timeout = 2, {options} }}) }}"
            ),
            format!(
                "server 127.0.0.1:1; balancer_by_lua_block {{ require('ketama.nginx').balance({pool:?}, ngx.var.request_uri) }}"
            ),
        ),
    };
    let configuration = format!(
        "load_module /usr/lib/nginx/modules/ndk_http_module.so; load_module /usr/lib/nginx/modules/ngx_http_lua_module.so;
        events {{}} http {{ {load} upstream pool {{ {upstream} keepalive 4; }} server {{ listen {address};
            location = /status {{ content_by_lua_block {{ ngx.print(table.concat({{ require('ketama.nginx').status({pool:?}) }}, ' ')) }} }}
            location / {{ proxy_pass http://pool; proxy_read_timeout 2; proxy_http_version 1.1; proxy_set_header Connection ''; }} }} }}"
    );
    with_lua_paths(&configuration, &PREFIX)
}

#[test]
fn nginx_lets_one_request_through_to_a_hung_server_and_all_once_it_answers() {
    let story = |options| {
        let (site, address) = (Site::new(), free_address());
        let (is_hung, waiting) = (Arc::new(AtomicBool::new(true)), Arc::new(AtomicUsize::new(0)));
        let state = (is_hung.clone(), waiting.clone());
        let hung = backend(move |_, stream| {
            state.1.fetch_add(1, Ordering::Relaxed);
            state.0.load(Ordering::Relaxed) || reply(stream)
        });
        let healthy = origin(&site.path(""));
        let _proxy = nginx(
            &site.path(""),
            &nginx_conf(&site, &address, &[&hung, &healthy.address], options),
            &address,
        );
        let keys = numbered("/", 50);
        let key =
            &keys[site.owners("pool", &keys).iter().position(|owner| *owner == hung).unwrap()];
        assert_eq!(get(&address, key), healthy.address);
        thread::sleep(Duration::from_millis(3100));
        thread::scope(|scope| {
            (0..20)
                .for_each(|_| drop(scope.spawn(|| assert_eq!(get(&address, key), healthy.address))))
        });
        let waited = waiting.load(Ordering::Relaxed);
        is_hung.store(false, Ordering::Relaxed);
        eventually("it is tried again", || get(&address, key) == "ok");
        (waited, (0..20).filter(|_| get(&address, key) == "ok").count())
    };
    let [stock, ours] = thread::scope(|scope| {
        [None, Some("")]
            .map(|options| scope.spawn(move || story(options)))
            .map(|run| run.join().unwrap())
    });
    assert_eq!((ours, stock), (stock, (2, 20)));
}

#[test]
fn nginx_tries_a_lone_server_again_after_a_stale_connection() {
    let [stock, ours] = [None, Some("")].map(|options| {
        let (site, address) = (Site::new(), free_address());
        let forgetful = backend(|number, stream| number == 0 && reply(stream));
        let _proxy =
            nginx(&site.path(""), &nginx_conf(&site, &address, &[&forgetful], options), &address);
        [(); 4].map(|()| get(&address, "/"))
    });
    assert_eq!((&ours, &stock[3][..]), (&stock, "ok"));
}

#[test]
fn nginx_takes_either_form_of_a_host_and_tells_its_ring() {
    let (site, address) = (Site::new(), free_address());
    let server = origin(&site.path(""));
    let named = server.address.replace("127.0.0.1", "web.invalid");
    write_nginx_conf(&site.path(""), &nginx_conf(&site, &address, &[&named], Some("")));
    let refusal =
        text(&nginx_command(&site.path("")).output().unwrap().stderr) + &site.read("error.log");
    let advice = refusal
        .split_once("`hosts`: ")
        .unwrap()
        .1
        .lines()
        .next()
        .unwrap()
        .replace("IP", "127.0.0.1");
    for (listed, entry) in [
        (&*named, advice),
        (&named, "['web.invalid'] = '127.0.0.1'".into()),
        ("web.invalid:1", format!("['web.invalid'] = '{}'", server.address)),
    ] {
        let configuration =
            nginx_conf(&site, &address, &[listed], Some(&format!("hosts = {{ {entry} }}")));
        let _proxy = nginx(&site.path(""), &configuration, &address);
        assert_eq!(get(&address, "/"), server.address, "{entry}");
        let in_use = site.ring("pool").fingerprint().to_owned();
        assert_eq!(get(&address, "/status"), in_use);
        site.write("pool", "other.invalid:1 1\n");
        eventually("it says why", || {
            get(&address, "/status").starts_with(&format!("{in_use} \"other.invalid:1\" has no IP"))
        });
    }
}

struct Haproxy {
    site: Site,
    daemon: Daemon,
    keys: Vec<String>,
}

impl Haproxy {
    /// With no `options` for `follow`, it uses its own hash.
    fn start(servers: &[Daemon], listed: &[&str], options: Option<&str>) -> Self {
        let (site, address) = (Site::new(), free_address());
        let lines: String = listed.iter().map(|address| format!("{address} 1\n")).collect();
        let dialect = if other_version().is_some() { "haproxy-3.0" } else { "haproxy" };
        site.write("pool", format!("#ketama dialect={dialect}\n{lines}"));
        site.write("follow.lua", format!(
            "local ketama = require('ketama.haproxy') ketama.follow('pool', {:?}, {{ {} }})
            core.register_fetches('status', function() return table.concat({{ ketama.status('pool') }}, ' ') end)",
            site.path("pool"), options.unwrap_or("")
        ));
        let own: String = servers
            .iter()
            .enumerate()
            .map(|(place, one)| format!("server web{place} {}\n", one.address))
            .collect();
        let rule =
            if options.is_some() { "use-server %[url,lua.ketama(pool)] if TRUE" } else { "" };
        site.write("haproxy.cfg", format!(
            "global\nnbthread 1\nstats socket {} level admin\nlua-load-per-thread follow.lua
            defaults\nmode http\ntimeout connect 5s\ntimeout client 30s\ntimeout server 30s
            frontend web\nbind {address}\ndefault_backend pool
            http-request return status 200 content-type text/plain lf-string %[lua.status] if {{ path /status }}
            backend pool\nbalance uri\nhash-type consistent\n{rule}\n{own}",
            site.path("admin").display()
        ));
        let mut haproxy = server_command("haproxy");
        haproxy
            .args(["-db", "-f", "haproxy.cfg"])
            .stderr(std::fs::File::create(site.path("log")).unwrap());
        with_lua(
            haproxy.current_dir(site.path("")),
            &PREFIX,
            if other_version().is_some() { "5.4" } else { "5.3" },
        );
        Self { daemon: Daemon::start(&mut haproxy, address), site, keys: numbered("/page/", 200) }
    }

    fn command(&self, line: &str) -> String {
        eventually("it has its socket", || UnixStream::connect(self.site.path("admin")).is_ok());
        let (mut socket, mut answer) =
            (UnixStream::connect(self.site.path("admin")).unwrap(), String::new());
        socket.write_all(format!("{line}\n").as_bytes()).unwrap();
        socket.read_to_string(&mut answer).unwrap();
        answer
    }

    fn answers(&self) -> Vec<String> {
        self.keys.iter().map(|key| get(&self.daemon.address, key)).collect()
    }
}

#[test]
fn haproxy_gives_a_drained_server_nothing() {
    let site = Site::new();
    let pool = [(); 3].map(|()| origin(&site.path("")));
    let listed = pool.each_ref().map(|one| &*one.address);
    let [stock, ours] = [None, Some("")].map(|options| Haproxy::start(&pool, &listed, options));
    for weight in [0, 1] {
        [&stock, &ours]
            .iter()
            .for_each(|proxy| drop(proxy.command(&format!("set weight pool/web1 {weight}"))));
        assert_eq!(stock.answers().contains(&pool[1].address), weight > 0);
        eventually("both send each key to one server", || ours.answers() == stock.answers());
    }
}

#[test]
fn haproxy_takes_either_form_of_a_name_and_tells_its_ring() {
    let site = Site::new();
    let pool = [(); 2].map(|()| origin(&site.path("")));
    let names = "names = { ['a.invalid:80'] = 'web0', ['b.invalid'] = 'web1' }";
    let proxy = Haproxy::start(&pool, &["a.invalid:80", "b.invalid:80"], Some(names));
    let ring = proxy.site.ring("pool");
    assert!(proxy.keys.iter().map(|key| &pool[ring.lookup(key)].address).eq(&proxy.answers()));
    assert_eq!(get(&proxy.daemon.address, "/status"), ring.fingerprint());
    proxy.site.write("pool", "c.invalid:80 1\n");
    eventually("it says why", || {
        let status = get(&proxy.daemon.address, "/status");
        status.starts_with(ring.fingerprint()) && status.ends_with("[\"c.invalid:80\"] = \"NAME\"")
    });
}

/// HAProxy 2.6 neither deletes a server that Lua knows nor shows Lua a new one.
fn haproxy_follows_servers_that_are_deleted_and_added_at_run_time() {
    let site = Site::new();
    let pool = [(); 4].map(|()| origin(&site.path("")));
    let listed = pool.each_ref().map(|one| &*one.address);
    let proxy = Haproxy::start(&pool[..3], &listed[..3], Some(""));
    let before = proxy.answers();
    proxy.command("set server pool/web1 state maint");
    eventually("it is deleted", || proxy.command("del server pool/web1").contains("deleted"));
    eventually("its keys fail over", || !proxy.answers().contains(&pool[1].address));
    proxy.command(&format!("add server pool/again {}; enable server pool/again", listed[1]));
    eventually("they come back", || proxy.answers() == before);

    proxy.site.plan_growth("pool", listed[3], "grown");
    proxy.site.write("pool", proxy.site.read("grown"));
    eventually("the file is refused", || {
        get(&proxy.daemon.address, "/status").contains("has no server at")
    });
    proxy.command(&format!("add server pool/web3 {}; enable server pool/web3", listed[3]));
    eventually("the new server is used", || {
        proxy.answers() == proxy.site.owners("grown", &proxy.keys)
    });
    assert!(!proxy.site.read("log").contains("runtime error"), "{}", proxy.site.read("log"));
}

crate::again_with!(haproxy_3_0 [
    super => haproxy_gives_a_drained_server_nothing,
    super => haproxy_takes_either_form_of_a_name_and_tells_its_ring,
    super => haproxy_follows_servers_that_are_deleted_and_added_at_run_time,
]);
