//! nginx with the Lua module beside its own consistent hash, under wrk.

use std::process::Command;

use crate::Libraries;
use crate::servers::free_address;
use crate::timing::Race;
use crate::web::{nginx, origin, with_lua_paths};

const SERVERS: usize = 8;
const REQUESTS: &str = "local n = 0
function request() n = n + 1; return wrk.format('GET', '/page/' .. n % 10000) end";

pub fn against_its_own_hash(libraries: &Libraries) {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    let pool = [(); SERVERS].map(|()| origin(directory.path()));
    let lines =
        |form: &str| pool.iter().map(|one| form.replace('@', &one.address)).collect::<String>();
    std::fs::write(path("pool.servers"), format!("#ketama dialect=nginx\n{}", lines("@ 1\n")))
        .unwrap();
    std::fs::write(path("requests.lua"), REQUESTS).unwrap();

    let example = include_str!("../../examples/nginx/nginx.conf");
    let ours = example.replace("/etc/ketama", directory.path().to_str().unwrap());
    let (start, end) = (ours.find("server 127.0.0.1:1;").unwrap(), ours.find("keepalive").unwrap());
    let stock = format!(
        "{}hash $request_uri consistent; {}{}",
        &ours[..start],
        lines("server @;"),
        &ours[end..]
    );
    let proxies =
        [("hash $request_uri consistent", stock), ("ketama.nginx", ours)].map(|(name, text)| {
            let (address, home) = (free_address(), path(name));
            std::fs::create_dir(&home).unwrap();
            let text =
                text.replace("127.0.0.1:8080", &address).replace("keepalive 32", "keepalive 256");
            let prefix = libraries.ours.ancestors().nth(2).unwrap();
            (name, nginx(&home, &with_lua_paths(&text, prefix), &address))
        });
    let mut race = Race::default();
    for (name, proxy) in &proxies {
        race.measure(*name, || {
            let mut wrk = Command::new("wrk");
            wrk.args(["-t1", "-c32", "-d1s", "-s"]).arg(path("requests.lua"));
            let report = wrk.arg(format!("http://{}", proxy.address)).output().unwrap().stdout;
            let report = String::from_utf8(report).unwrap();
            assert!(!report.contains("Non-2xx"), "{report}");
            let rate = report.split_whitespace().skip_while(|word| *word != "Requests/sec:").nth(1);
            1e9 / rate.unwrap().parse::<f64>().unwrap()
        });
    }
    race.run(&format!("nginx, {SERVERS} servers, a request"));
}
