//! Each outcome of a deploy command, under stock clients that count their misses and stale reads.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::common::cache::{keys_on, start_pool};
use crate::common::command::ketama;
use crate::common::following::{Following, pause};
use crate::common::servers::Daemon;
use crate::common::servers::other_version;
use crate::common::story::{Site, eventually};
use crate::common::wheel::python;
use crate::common::{project, stdout};

/// `switch old.list` asks the test to restart the application with that list, and waits until it has.
const SWITCH: &str =
    "switch() { echo $1 >asking; mv asking asked; while test -e asked; do sleep 0.02; done; };";

#[derive(Clone, Copy, PartialEq)]
enum Client {
    Php,
    Django,
    DjangoWithKeyPrefix,
    Memjs,
}

impl Client {
    fn application(self) -> Command {
        let (mut command, source) = match self {
            Self::Php => {
                let mut php = Command::new("php");
                php.args([
                    "-n",
                    "-dextension=igbinary",
                    "-dextension=msgpack",
                    "-dextension=memcached",
                ]);
                (php, "php")
            }
            Self::Django | Self::DjangoWithKeyPrefix => (python(), "py"),
            Self::Memjs => {
                let mut node = Command::new("node");
                node.env("NODE_PATH", other_version().unwrap().join("node_modules"));
                (node, "js")
            }
        };
        command.arg(project("tests/attached/application").with_extension(source));
        command
    }

    fn options(self) -> &'static [&'static str] {
        match self {
            Self::Php => &["--from", "libmemcached"],
            Self::Django => &["--from", "pymemcache"],
            Self::DjangoWithKeyPrefix => &["--from", "pymemcache", "--key-prefix", "own:"],
            Self::Memjs => &["--from", "memjs"],
        }
    }
}

struct Production {
    client: Client,
    site: Site,
    pool: Vec<Daemon>,
    /// The list of each host.
    hosts: Vec<String>,
    is_busy: bool,
}

impl Production {
    fn new(is_busy: bool) -> Self {
        Self::of(Client::Php, is_busy)
    }

    fn of(client: Client, is_busy: bool) -> Self {
        let (site, pool) = (Site::new(), start_pool(3));
        for (name, servers) in [("old.list", &pool[..2]), ("new.list", &pool[..])] {
            site.write(name, String::from_iter(servers.iter().map(|it| it.address.clone() + "\n")));
        }
        if client == Client::DjangoWithKeyPrefix {
            site.write("key_prefix", "");
        }
        let production = Self { client, site, pool, hosts: vec!["old.list".into()], is_busy };
        production.run("old.list", "store");
        production
    }

    fn run(&self, list: &str, action: &str) {
        let mut application = self.client.application();
        application.args([list, action]).current_dir(self.site.path(""));
        assert_eq!(stdout(&mut application), "0 0", "misses, stale: {list}");
    }

    fn warm(&self) -> Command {
        let mut command = ketama("warm", "old.list");
        command.arg("new.list").args(self.client.options()).current_dir(self.site.path(""));
        command
    }

    /// A restart takes long enough for the last write to cross, as `--status` does.
    fn switch(&mut self, lists: &str) {
        eventually("it is ready", || {
            self.warm().arg("--status").output().unwrap().status.success()
        });
        self.hosts = lists.split(',').map(String::from).collect();
        self.hosts.iter().for_each(|list| self.run(list, "read"));
    }

    fn work(&mut self) {
        if let Some(lists) = self.site.read("asked").strip_suffix('\n') {
            self.switch(lists);
            fs::remove_file(self.site.path("asked")).unwrap();
        }
        let action = if self.hosts.len() == 1 { "write" } else { "read" };
        self.hosts.iter().filter(|_| self.is_busy).for_each(|list| self.run(list, action));
        pause();
    }

    fn begin(&self, script: &str) -> Following {
        Following::around(self.warm().args(["--quiet-for", "3"]), &format!("{SWITCH} {script}"))
    }

    fn deploy(&mut self, script: &str) -> (Value, i32) {
        self.begin(script).wait_for_the_end(|| self.work())
    }

    /// Each value is on one server, where that list finds it.
    fn assert_only_on(&self, list: &str) {
        self.run(list, "read");
        let database: Value = serde_json::from_str(&self.site.read("database.json")).unwrap();
        let values = database.as_object().unwrap().values().filter(|value| !value.is_null());
        let held = self.pool.iter().map(|server| keys_on(&server.address).len());
        assert_eq!(held.sum::<usize>(), values.count());
    }
}

fn ends_on(is_busy: bool, script: &str, status: i32, ring: &str) {
    let mut production = Production::new(is_busy);
    let (report, own_status) = production.deploy(script);
    assert_eq!((&report["ended_on"], &report["command_status"]), (&ring.into(), &status.into()));
    assert_eq!(own_status, status.min(1));
    production.assert_only_on(&format!("{ring}.list"));
    assert_eq!(production.deploy("switch new.list").1, 0);
    production.assert_only_on("new.list");
}

#[test]
fn a_success_finishes() {
    ends_on(true, "switch new.list", 0, "new");
}

#[test]
fn a_success_on_an_idle_pool_finishes() {
    ends_on(false, "true", 0, "new");
}

#[test]
fn a_failure_that_rolls_back_aborts() {
    ends_on(true, "switch new.list; switch old.list; exit 3", 3, "old");
}

#[test]
fn a_failure_on_an_idle_pool_aborts() {
    ends_on(false, "exit 3", 3, "old");
}

#[test]
fn a_failure_after_the_switch_finishes() {
    ends_on(true, "switch new.list; exit 3", 3, "new");
}

#[test]
fn a_failure_with_idle_clients_that_had_switched_deletes_nothing() {
    let mut production = Production::new(false);
    let (report, status) = production.deploy("switch new.list; exit 3");
    assert_eq!((&report["ended_on"], status), (&Value::Null, 1));
    ["old.list", "new.list"].into_iter().for_each(|list| production.run(list, "read"));
    stdout(production.warm().arg("--abort"));
    production.assert_only_on("old.list");
}

#[test]
fn it_keeps_following_while_the_old_ring_is_in_use() {
    for script in ["switch old.list,new.list", "true"] {
        let mut production = Production::new(true);
        let mut following = production.begin(script);
        let warning = following.warning("still_following", || production.work());
        assert!(warning["message"].as_str().unwrap().contains("old.list is used by 127.0.0.1"));
        production.switch("new.list");
        following.wait_for_the_finish(|| production.work());
        production.assert_only_on("new.list");
    }
}

#[test]
fn the_command_is_never_run_if_warm_does_not_get_ready() {
    let mut production = Production::new(true);
    production.pool.pop();
    let (report, status) = production.deploy(": >deployed");
    assert_eq!((&report["reason"], status), (&"server_dead".into(), 1));
    assert!(!production.site.path("deployed").exists());
}

fn grows_after_a_failed_deploy(client: Client) {
    let mut production = Production::of(client, true);
    assert_eq!(production.deploy("exit 3").0["ended_on"], "old");
    production.assert_only_on("old.list");
    assert_eq!(production.deploy("switch new.list").1, 0);
    production.assert_only_on("new.list");
}

#[test]
fn django_grows_its_pool() {
    grows_after_a_failed_deploy(Client::Django);
}

#[test]
fn django_grows_its_pool_under_pymemcaches_key_prefix() {
    grows_after_a_failed_deploy(Client::DjangoWithKeyPrefix);
}

fn memjs_grows_its_pool() {
    grows_after_a_failed_deploy(Client::Memjs);
}

crate::again_with!(memjs_1_3_2 [super => memjs_grows_its_pool]);
