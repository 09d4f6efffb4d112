//! Plans for replicas, and `check`, each beside a simpler job.

use std::process::{Command, Stdio};

use ketama::ServerFile;

use crate::Libraries;
use crate::timing::Race;

pub fn steps() {
    let line = |server: usize| format!("s{server}:7000 {}\n", [1, 100][server % 2]);
    let list = format!("#ketama dialect=libketama\n{}", String::from_iter((0..100).map(line)));
    let start = ServerFile::new("", list);
    let step = |file: &ServerFile, bound: f64| file.plan_for_replicas(None, bound, 2).unwrap();
    let second = ServerFile::new("", step(&start, 0.005).text);
    let mut race = Race::default();
    race.time("the whole plan", 1, || step(&start, 1.0));
    race.time("the first step of 0.5%", 1, || step(&start, 0.005));
    race.time("the second", 1, || step(&second, 0.005));
    race.run("Planning two replicas on 100 servers with weights of 1 and 100");
}

pub fn zones() {
    let pool = |zone_of: fn(usize) -> usize| {
        let line = |server: usize| format!("s{server}:7000 100 zone=z{}\n", zone_of(server));
        let lines = String::from_iter((0..1000).map(line));
        ServerFile::new("", format!("#ketama dialect=libketama\n{lines}"))
    };
    let even = pool(|server| server % 3);
    let uneven = pool(|server| (server % 8).min(3));
    let mut race = Race::default();
    race.time("three even zones", 1, || even.plan_for_replicas(None, 1.0, 3).unwrap());
    race.time("three eighths and the rest", 1, || uneven.plan_for_replicas(None, 1.0, 3).unwrap());
    race.run("Planning three replicas on 1,000 servers");
}

pub fn check(libraries: &Libraries) {
    let line =
        |server: u32| format!("{}:11211 100\n", std::net::Ipv4Addr::from(0x0a00_0000 + server));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, String::from_iter((0..100_000).map(line))).unwrap();
    let run = |verb: &str, keys: &[&str]| {
        let mut command = Command::new(libraries.ours.parent().unwrap().join("../bin/ketama"));
        command.arg(verb).arg(file.path()).args(keys).stdout(Stdio::null());
        assert!(command.status().unwrap().success());
    };
    let mut race = Race::default();
    race.time("ketama lookup, one key", 1, || run("lookup", &["key"]));
    race.time("ketama check", 1, || run("check", &[]));
    race.run("A file of 100,000 servers");
}
