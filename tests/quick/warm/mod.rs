//! `ketama warm` on real memcached servers, against a model of what each key should hold.

mod conformance;
mod deploy;
mod following;
mod items;
mod mistakes;
mod reaching;
mod recipes;
mod status;
mod takeover;
mod trouble;

use std::collections::HashMap;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use ketama::Ring;
use serde_json::Value;

use crate::common::cache::{Connection, keys_on, list_of};
use crate::common::command::ketama;
use crate::common::following::{Following, pause};
use crate::common::servers::Daemon;
use crate::common::story::Site;
use crate::common::{stdout, text};

/// `arguments` starts with the two files.
fn warm(site: &Site, arguments: &str) -> Command {
    let (old, rest) = arguments.split_once(' ').unwrap();
    let mut command = ketama("warm", old);
    command.args(rest.split(' ')).current_dir(site.path(""));
    command
}

/// A shell in the site, with our command on its path.
fn shell(site: &Site, script: &str) -> Command {
    let directory = std::path::Path::new(env!("CARGO_BIN_EXE_ketama")).parent().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(site.path("")).env("HOME", site.path(""));
    shell.env("PATH", format!("{}:{}", directory.display(), std::env::var("PATH").unwrap()));
    shell
}

fn succeed(site: &Site, arguments: &str) -> Value {
    serde_json::from_str(&stdout(warm(site, arguments).arg("--json"))).unwrap()
}

/// Follows until it is ready, and then interrupts.
fn copy(site: &Site, arguments: &str) -> Value {
    Following::start(&mut warm(site, arguments)).interrupt()
}

/// A whole change of an idle pool.
fn change(site: &Site, arguments: &str) -> Value {
    Following::around(warm(site, arguments).args(["--quiet-for", "1"]), "true")
        .wait_for_the_finish(pause)
}

fn fail(site: &Site, arguments: &str) -> String {
    let output = warm(site, arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{}", text(&output.stdout));
    text(&output.stderr)
}

/// The report of a command that fails for this reason.
fn refusal(site: &Site, arguments: &str, reason: &str) -> Value {
    let output = warm(site, arguments).arg("--json").output().unwrap();
    let printed = text(&output.stdout);
    let report: Value = serde_json::from_str(&printed)
        .or_else(|_| serde_json::from_str(printed.lines().last().unwrap()))
        .unwrap();
    assert_eq!(
        (output.status.code(), report["reason"].as_str()),
        (Some(1), Some(reason)),
        "{printed}"
    );
    report
}

/// The arguments of a command that is advised on this condition, as `warm` takes them.
fn advised(message: &Value, when: &str) -> String {
    let messages = message["failures"].as_array().map_or(vec![message], |all| all.iter().collect());
    let mut steps = messages.into_iter().flat_map(|message| message["advice"].as_array().unwrap());
    let words = steps.find(|step| step["when"] == when).unwrap()["command"].as_array().unwrap();
    let words: Vec<&str> =
        words.iter().map(|word| word.as_str().unwrap()).filter(|word| *word != "--json").collect();
    words.join(" ").strip_prefix("ketama warm ").unwrap().into()
}

/// Another host, with the same two files.
fn elsewhere(site: &Site) -> Site {
    let other = Site::new();
    ["old", "new"].into_iter().for_each(|name| other.write(name, site.read(name)));
    other
}

struct Client {
    ring: Ring,
    connections: HashMap<String, Connection>,
}

impl Client {
    fn new(site: &Site, file: &str) -> Self {
        Self { ring: site.ring(file), connections: HashMap::new() }
    }

    fn home(&self, hashed: impl AsRef<[u8]>) -> &str {
        self.ring.servers()[self.ring.lookup(hashed.as_ref())].address()
    }

    fn to(&mut self, hashed: impl AsRef<[u8]>) -> &mut Connection {
        let address = self.home(hashed).to_owned();
        self.connections.entry(address).or_insert_with_key(|address| Connection::to(address))
    }

    /// As a process does that is stopped by a deploy.
    fn hang_up(&mut self) {
        self.connections.clear();
    }

    fn get(&mut self, key: &str) -> Option<String> {
        self.to(key).get(key)
    }

    fn set(&mut self, key: &str, value: &str) {
        self.to(key).set(key, value);
    }

    fn delete(&mut self, key: &str) {
        self.to(key).ask(&format!("delete {key}"));
    }

    /// The prefix is stored but not hashed.
    fn fill(&self, prefix: &str, keys: &[String]) {
        for server in self.ring.servers() {
            let own = keys.iter().filter(|key| self.home(key) == server.address());
            let stored: Vec<_> = own.map(|key| format!("{prefix}{key}")).collect();
            Connection::to(server.address()).fill(&stored);
        }
    }

    /// How many of the keys still have their own name for a value.
    fn survivors(&mut self, keys: &[String]) -> usize {
        keys.iter().filter(|key| self.get(key).as_ref() == Some(key)).count()
    }

    fn assert_servers_hold_exactly(&self, pool: &[Daemon], keys: &[String]) {
        for server in pool {
            let own = keys.iter().filter(|key| self.home(key) == server.address);
            assert!(keys_on(&server.address) == own.cloned().collect(), "{}", server.address);
        }
    }
}

/// A pool whose last server is only in `new`, and a client of each file.
fn growth(pool: &[Daemon]) -> (Site, Client, Client) {
    let site = Site::new();
    site.write("old", list_of(&pool[..pool.len() - 1]));
    site.write("new", list_of(pool));
    let (old, new) = (Client::new(&site, "old"), Client::new(&site, "new"));
    (site, old, new)
}

fn movers(old: &Client, new: &Client, keys: &[String]) -> Vec<String> {
    keys.iter().filter(|key| old.home(key) != new.home(key)).cloned().collect()
}

fn writes(pool: &[Daemon]) -> u64 {
    let of = |server: &Daemon| {
        ["cmd_set", "total_items", "delete_hits"]
            .map(|name| Connection::to(&server.address).stat(name))
    };
    pool.iter().flat_map(of).sum()
}

/// Runs `body` while a client keeps reading those keys.
fn while_reading<T>(client: &mut Client, keys: &[String], body: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                keys.iter().for_each(|key| drop(client.get(key)));
                thread::sleep(Duration::from_millis(20));
            }
        });
        let _stop = Stop(&is_over);
        body()
    })
}

crate::again_with!([memcached_1_6_38, memcached_newest] [
    super::conformance => live_the_simulated_memcached_answers_and_logs_as_the_real_one,
    super::items => live_a_pool_grows_shrinks_and_rolls_back_though_runs_are_killed,
    super::items => live_odd_items_arrive_whole_and_the_source_does_not_count_them_as_used,
    super::following => live_a_busy_pool_grows_and_shrinks,
    super::following => live_what_the_log_calls_a_fetch_is_carried_both_ways,
    super::following => live_a_full_new_server_costs_no_original_before_the_switch,
    super::mistakes => live_a_finish_before_the_switch_names_the_client_and_deletes_nothing,
    super::mistakes => live_a_switch_during_the_copying_brings_no_deleted_key_back,
    super::trouble => live_items_that_the_server_moves_in_memory_have_not_changed,
    super::trouble => live_a_full_server_is_forecast_and_no_failure,
    super::trouble => live_a_stale_item_is_not_copied_and_keeps_its_token,
]);
