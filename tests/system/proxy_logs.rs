//! A real proxy's own log gives each server the load that the proxy gave it.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::common::command::{ketama, report};
use crate::common::http::{get, haproxy};
use crate::common::servers::free_address;
use crate::common::story::{Site, eventually};
use crate::common::web::{nginx, origin};

/// Each has the parameter `t`, and a path that nginx takes.
fn target(random: &mut Rng) -> String {
    let mut pick = |choices: &[&str], most: usize| -> String {
        (0..random.usize(1..=most)).map(|_| choices[random.usize(..choices.len())]).collect()
    };
    let path = pick(
        &["/", "//", "/./", "a", "b", "%20", "%2F", "%2e", "%C3%A9", "%25", "+", "/x/../y"],
        5,
    );
    let (before, value) = (
        pick(&["", "", "tt=1&", "at=2&", "T=3&", "t&", "u=1;t=4&"], 1),
        pick(&["a", "b", "1", "%20", "+", ";", "="], 4),
    );
    format!(
        "{}/d/e/f/g/h/{path}?{before}t={value}{}",
        pick(&["", "", "http://localhost"], 1),
        pick(&["", "&t=z", "&u=1"], 1)
    )
}

/// `log` is the file in which the proxy at `front` writes each request for `pool`.
fn assert_log_gives_the_loads(
    site: &Site,
    front: &str,
    configuration: &str,
    log: &str,
    case: &str,
) {
    let (mut random, mut loads) = (Rng::with_seed(1), BTreeMap::<String, u64>::new());
    (0..300).for_each(|_| *loads.entry(get(front, &target(&mut random))).or_default() += 1);
    eventually("all is logged", || site.read(log).matches("\"GET ").count() == 300);
    site.ketama(&format!("import {configuration} --pool pool -o imported"));
    site.ketama("plan imported --max-move 0 -o planned");
    for file in ["imported", "planned"] {
        let shown = report(ketama("show", site.path(file)).arg("--traffic").arg(site.path(log)));
        let load = |server: &serde_json::Value| {
            (
                server["address"].as_str().unwrap().to_owned(),
                (300.0 * server["load"].as_f64().unwrap()).round() as u64,
            )
        };
        let ours: BTreeMap<_, _> =
            shown["servers"].as_array().unwrap().iter().map(load).filter(|it| it.1 > 0).collect();
        assert_eq!(ours, loads, "{case}");
    }
}

#[test]
fn nginx_with_each_variable_that_its_log_holds() {
    for hash in [
        "$uri consistent",
        "${document_uri}",
        "$request_uri consistent",
        "$arg_t consistent",
        "$remote_addr consistent",
    ] {
        let (site, front) = (Site::new(), free_address());
        let origins = [(); 4].map(|()| origin(&site.path("")));
        let servers: String =
            origins.iter().map(|origin| format!("server {};", origin.address)).collect();
        let configuration = format!(
            "events {{}}\nhttp {{\nupstream pool {{ hash {hash}; {servers} }}
             server {{ listen {front}; access_log requests.log; location / {{ proxy_pass http://pool; }} }} }}"
        );
        let _proxy = nginx(&site.path(""), &configuration, &front);
        assert_log_gives_the_loads(&site, &front, "nginx.conf", "requests.log", hash);
    }
}

#[test]
fn haproxy_with_each_balance_that_its_log_holds() {
    for balance in [
        "url_param t",
        "uri",
        "uri whole",
        "uri path-only depth 6",
        "hash url",
        "hash path",
        "hash pathq",
        "source",
    ] {
        let (site, front) = (Site::new(), free_address());
        let origins = [(); 4].map(|()| origin(&site.path("")));
        let servers: String = origins
            .iter()
            .zip(1..)
            .map(|(origin, id)| format!(" server s{id} {}\n", origin.address))
            .collect();
        let configuration = format!(
            "global\n maxconn 50\n log stderr format raw local0\ndefaults\n mode http\n log global\n option httplog\n option dontlognull\n\
             frontend door\n bind {front}\n default_backend pool\nbackend pool\n balance {balance}\n hash-type consistent\n{servers}"
        );
        let _proxy = haproxy(&site.path(""), &configuration, &front);
        assert_log_gives_the_loads(&site, &front, "haproxy.cfg", "haproxy.log", balance);
    }
}
