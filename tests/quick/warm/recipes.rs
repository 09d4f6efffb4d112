//! The manual's recipes, each run from its page's own text.

use std::fs;
use std::process::{Child, Stdio};

use super::{Client, copy, movers, refusal, shell, warm, while_reading};
use crate::common::cache::{list_of, numbered, start_pool};
use crate::common::following::pause;
use crate::common::servers::{Daemon, memcached};
use crate::common::story::{Site, eventually};
use crate::common::{blocks, output, project};

/// A script under a heading, with a shorter wait.
fn block(heading: &str, place: usize) -> String {
    let page = fs::read_to_string(project("docs/warm.md")).unwrap();
    let section = page.split_once(&format!("## {heading}\n")).unwrap().1;
    let script = blocks(section, "sh").remove(place);
    script.replace(" -- ", " --quiet-for 1 -- ").replace("--follow", "--follow --quiet-for 1")
}

fn recipe(heading: &str) -> String {
    block(heading, 0)
}

/// A stock client's pool, which is to gain its last server.
struct Production {
    site: Site,
    pool: Vec<Daemon>,
    keys: Vec<String>,
    client: Client,
}

impl Production {
    fn new(servers: usize) -> Self {
        let (site, pool, keys) = (Site::new(), start_pool(servers), numbered("key:", 1000));
        for (name, servers) in [("old", &pool[..servers - 1]), ("new", &pool[..])] {
            let text = format!("#ketama dialect=libmemcached\n{}", list_of(servers));
            site.write(&format!("{name}.servers"), text);
        }
        // Each asks `run` to act, and waits until it has.
        for name in ["deploy", "restart"] {
            let script = format!(
                "echo \"$1\" >asking; mv asking {name}.asked; while test -e {name}.asked; do sleep 0.02; done"
            );
            site.write(name, format!("#!/bin/sh\n{script}\n"));
        }
        // Made by the shell, since a file that this process has had open for writing may be busy.
        output(&mut shell(
            &site,
            " for f in deploy restart; do cp $f copy; mv copy $f; done; chmod +x deploy restart",
        ));
        let client = Client::new(&site, "old.servers");
        client.fill("", &keys);
        Self { site, pool, keys, client }
    }

    fn spawn(&self, script: &str) -> Child {
        let mut shell = shell(&self.site, script);
        shell.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    }

    /// Runs a script, while the client reads all its keys over and over and misses none.
    fn run(&mut self, script: &str) {
        self.run_until_end_of(self.spawn(script));
    }

    fn run_until_end_of(&mut self, mut child: Child) {
        while child.try_wait().unwrap().is_none() {
            if let Some(file) = self.site.read("deploy.asked").strip_suffix('\n') {
                self.client = Client::new(&self.site, file);
                fs::remove_file(self.site.path("deploy.asked")).unwrap();
            }
            if let Some(address) = self.site.read("restart.asked").strip_suffix('\n') {
                self.pool.retain(|server| server.address != address);
                self.pool.push(memcached(address.into()));
                fs::remove_file(self.site.path("restart.asked")).unwrap();
            }
            assert_eq!(self.client.survivors(&self.keys[..100]), 100);
            pause();
        }
        assert!(child.wait().unwrap().success());
    }

    fn is_ready(&self) -> bool {
        warm(&self.site, "old.servers new.servers --status").output().unwrap().status.success()
    }

    fn assert_holds_exactly(&mut self, file: &str) {
        assert_eq!(self.client.ring.fingerprint(), self.site.ring(file).fingerprint());
        assert_eq!(self.client.survivors(&self.keys), self.keys.len());
        self.client.assert_servers_hold_exactly(&self.pool, &self.keys);
    }

    fn switch_and_finish(&mut self, mut follower: Child) {
        eventually("clients may switch", || self.is_ready());
        let new = Client::new(&self.site, "new.servers");
        let moved = movers(&self.client, &new, &self.keys);
        self.client = new;
        assert!(while_reading(&mut self.client, &moved, || follower.wait().unwrap().success()));
    }
}

#[test]
fn live_the_shell_script_works_twice_over() {
    let mut production = Production::new(3);
    for _ in 0..2 {
        production.run(&recipe("A shell script"));
        production.assert_holds_exactly("new.servers");
    }
}

#[test]
fn live_a_follower_is_stopped_and_takes_over_again_and_status_gates_the_deploy() {
    let mut production = Production::new(3);
    let [follow, deploy] = [0, 1].map(|place| block("A deploy that cannot be wrapped", place));
    let mut first = production.spawn(&format!("exec {follow}"));
    eventually("it is ready", || production.is_ready());
    unsafe { libc::kill(first.id() as i32, libc::SIGTERM) };
    assert_eq!(first.wait().unwrap().code(), Some(1));
    assert_eq!(production.spawn(&deploy).wait().unwrap().code(), Some(3));
    let second = production.spawn(&follow);
    eventually("it is ready", || production.is_ready());
    production.run(&deploy);
    production.run_until_end_of(second);
    production.assert_holds_exactly("new.servers");
}

#[test]
fn live_servers_are_restarted_one_by_one_with_no_miss() {
    let mut production = Production::new(3);
    production.pool.pop();
    production.site.write("pool.servers", production.site.read("old.servers"));
    production.run(&recipe("Restart servers one by one"));
    production.assert_holds_exactly("pool.servers");
}

#[test]
fn live_a_dead_servers_replacement_costs_only_its_items() {
    let mut production = Production::new(4);
    let dead = production.pool.remove(2).address.clone();
    let list = format!("#ketama dialect=libmemcached\n{}", list_of(&production.pool));
    production.site.write("new.servers", list);
    let client = &production.client;
    production.keys.retain(|key| client.home(key) != dead);
    let script = recipe("Replace a dead server").replace("10.0.1.3:11211", &dead);
    production.run(&script);
    production.assert_holds_exactly("new.servers");
}

#[test]
fn live_a_change_is_ended_by_hand() {
    for (option, file) in [("--finish", "new.servers"), ("--abort", "old.servers")] {
        let mut production = Production::new(3);
        copy(&production.site, "old.servers new.servers");
        production.client = Client::new(&production.site, file);
        production.run(&recipe("End a change by hand").replace("--finish", option));
        production.assert_holds_exactly(file);
    }
}

#[test]
fn live_parts_under_parallel_work_twice_over() {
    let mut production = Production::new(5);
    let parts = production.spawn(&recipe("Parts"));
    eventually("all are ready", || production.is_ready());
    let other = "old.servers new.servers --follow --part 1/2";
    assert_eq!(refusal(&production.site, other, "other_parts")["command"][7], "1/4");
    production.switch_and_finish(parts);
    production.assert_holds_exactly("new.servers");
    production.run(&recipe("Parts"));
}
