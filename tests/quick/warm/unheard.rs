//! Servers that die, restart or come back while `warm` cannot hear what clients do on them.

use std::process::Stdio;

use super::{Client, fail, growth, movers, succeed, warm};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::servers::{Daemon, memcached};
use crate::common::story::{Site, eventually};

const OLD: usize = 0;
const NEW: usize = 1;

/// A pool in which one server is replaced, with clients that fail over.
struct Replacement {
    site: Site,
    clients: [Client; 2],
    /// The server that only that ring has.
    addresses: [String; 2],
    running: Vec<Daemon>,
    /// They move from the one to the other.
    keys: Vec<String>,
}

impl Replacement {
    fn new() -> Self {
        let (running, site, all) = (start_pool(4), Site::new(), numbered("key:", 2000));
        site.write("old", list_of(&running[..3]));
        site.write("new", list_of(&running[1..]));
        let clients = ["old", "new"].map(|file| Client::new(&site, file));
        let addresses = [0, 3].map(|place| running[place].address.clone());
        clients[OLD].fill("", &all);
        let is_replaced =
            |key: &String| [OLD, NEW].map(|ring| clients[ring].home(key)) == addresses;
        let keys: Vec<String> = all.into_iter().filter(is_replaced).collect();
        assert!(keys.len() > 50);
        Self { site, clients, addresses, running, keys }
    }

    /// Returns the arguments that go on without it.
    fn kill(&mut self, ring: usize) -> String {
        let place = self.running.iter().position(|one| one.address == self.addresses[ring]);
        self.running.remove(place.unwrap()).kill();
        format!("old new --down {}", self.addresses[ring])
    }

    fn revive(&mut self, ring: usize) {
        self.running.push(memcached(self.addresses[ring].clone()));
    }

    fn to(&self, ring: usize, key: &str) -> Connection {
        let ring = &self.clients[ring].ring;
        let mut addresses = ring.replicas(key).map(|server| ring.servers()[server].address());
        let is_up = |address: &&str| self.running.iter().any(|one| one.address == *address);
        Connection::to(addresses.find(is_up).unwrap())
    }

    fn write(&self, ring: usize, value: &str) {
        self.keys.iter().for_each(|key| self.to(ring, key).set(key, value));
    }

    fn values(&self, ring: usize) -> Vec<String> {
        self.keys.iter().filter_map(|key| self.to(ring, key).get(key)).collect()
    }

    fn follow(&self, arguments: &str) -> Following {
        Following::start(&mut warm(&self.site, arguments))
    }

    fn assert_none_is_stale(&self, latest: &str) {
        for ring in [OLD, NEW] {
            assert_eq!(self.values(ring).iter().find(|value| *value != latest), None);
        }
    }
}

#[test]
fn live_a_server_that_comes_back_and_is_stopped_again_leaves_nothing_stale() {
    for (ring, is_following) in [(OLD, true), (NEW, true), (OLD, false)] {
        let mut pool = Replacement::new();
        let arguments = pool.kill(ring);
        let mut following = pool.follow(&arguments);
        pool.write(1 - ring, "earlier");
        if is_following {
            pool.revive(ring);
            following.wait_for("stopped", pause);
            drop(following);
        } else {
            following.interrupt();
            pool.revive(ring);
            assert!(fail(&pool.site, "old new --follow").contains("Otherwise stop that server"));
        }
        pool.write(ring, "later");
        pool.kill(ring);
        assert!(fail(&pool.site, &arguments).contains("clients may have written to it"));
        pool.follow(&arguments).interrupt();
        pool.assert_none_is_stale("later");
        // The doubt is spent.
        pool.write(NEW, "last");
        pool.follow(&arguments).interrupt();
        assert_eq!(pool.values(NEW), vec!["last"; pool.keys.len()]);
    }
}

#[test]
fn live_a_stand_ins_items_are_carried_after_a_return_only_if_that_server_stayed_unused() {
    for is_used in [true, false] {
        let mut pool = Replacement::new();
        let arguments = pool.kill(OLD);
        succeed(&pool.site, &arguments);
        pool.write(OLD, "failed over");
        pool.revive(OLD);
        if is_used {
            pool.write(OLD, "later");
        }
        assert!(fail(&pool.site, &arguments).contains("run --finish"));
        succeed(&pool.site, "old new --finish");
        let survivors = if is_used { 0 } else { pool.keys.len() };
        assert_eq!(pool.values(NEW), vec!["failed over"; survivors]);
    }
}

#[test]
fn live_what_an_old_server_took_before_it_died_outdates_even_a_fresh_copy() {
    for way in ["--follow", "--finish"] {
        let mut pool = Replacement::new();
        pool.follow("old new").interrupt();
        pool.write(NEW, "earlier");
        pool.write(OLD, "later");
        let arguments = pool.kill(OLD);
        match way {
            "--follow" => drop(pool.follow(&arguments).interrupt()),
            _ => drop(succeed(&pool.site, &format!("{arguments} {way}"))),
        }
        pool.assert_none_is_stale("later");
    }
}

#[test]
fn live_a_pass_after_an_old_servers_death_blames_no_client_and_carries_the_stand_ins_items() {
    let mut pool = Replacement::new();
    succeed(&pool.site, "old new");
    let arguments = pool.kill(OLD);
    pool.keys.pop();
    pool.write(OLD, "failed over");
    succeed(&pool.site, &arguments);
    assert_eq!(pool.values(NEW), vec!["failed over"; pool.keys.len()]);
    succeed(&pool.site, "old new --finish");
    assert_eq!(pool.values(NEW), vec!["failed over"; pool.keys.len()]);
}

#[test]
fn live_a_delete_on_a_stand_in_is_carried_by_a_finish_after_following() {
    let mut pool = Replacement::new();
    let arguments = pool.kill(OLD);
    pool.follow(&arguments).interrupt();
    pool.write(NEW, "deleted later");
    pool.keys.iter().for_each(|key| drop(pool.to(OLD, key).ask(&format!("delete {key}"))));
    succeed(&pool.site, "old new --finish");
    assert_eq!(pool.values(NEW), [""; 0]);
}

#[test]
fn live_an_old_server_that_dies_while_its_originals_are_deleted_costs_no_copy() {
    let mut pool = Replacement::new();
    succeed(&pool.site, "old new");
    let originals = keys_on(&pool.addresses[OLD]).len();
    let mut finish = warm(&pool.site, "old new --finish --rate 400")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually("some are deleted", || keys_on(&pool.addresses[OLD]).len() < originals);
    let arguments = pool.kill(OLD);
    assert!(!finish.wait().unwrap().success());
    succeed(&pool.site, &format!("{arguments} --finish"));
    assert_eq!(pool.values(NEW), pool.keys);
}

#[test]
fn live_a_new_server_that_restarts_between_runs_costs_originals_only_by_choice() {
    for story in ["seen to die", "no client has switched", "clients have switched"] {
        let mut pool = Replacement::new();
        let mut following = pool.follow("old new");
        if story == "seen to die" {
            pool.kill(NEW);
            following.wait_for("warning", pause);
            following.interrupt();
            pool.revive(NEW);
        } else {
            following.interrupt();
            if story == "clients have switched" {
                pool.write(NEW, "later");
            }
            pool.kill(NEW);
            pool.revive(NEW);
            assert!(fail(&pool.site, "old new --follow").contains("--force in place of --follow"));
        }
        if story == "no client has switched" {
            succeed(&pool.site, "old new --force");
        }
        let mut following = pool.follow("old new");
        if story == "clients have switched" {
            following.interrupt();
            pool.assert_none_is_stale("later");
        } else {
            eventually("it is filled again", || {
                keys_on(&pool.addresses[NEW]).len() >= pool.keys.len()
            });
            following.interrupt();
            assert_eq!(pool.values(OLD), pool.keys, "{story}");
        }
    }
}

/// A first pass, and a second that is killed while it copies the moved ones of these keys.
fn cut_off_a_repeated_pass(site: &Site, old: &Client, last: &Daemon, late: &[String]) {
    old.fill("", &numbered("key:", 300));
    succeed(site, "old new");
    let copies = keys_on(&last.address).len();
    old.fill("", late);
    let mut pass = warm(site, "old new --rate 200")
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually("more copies arrive", || keys_on(&last.address).len() > copies);
    pass.kill().unwrap();
    pass.wait().unwrap();
}

#[test]
fn live_a_repeated_pass_that_is_killed_hides_no_switch() {
    for dies in [false, true] {
        let (mut pool, late) = (start_pool(3), numbered("late:", 6000));
        let (site, mut old, mut new) = growth(&pool);
        cut_off_a_repeated_pass(&site, &old, &pool[2], &late);
        let copies = keys_on(&pool[2].address);
        let mut deleted = movers(&old, &new, &late);
        deleted.retain(|key| !copies.contains(key));
        deleted.truncate(50);
        deleted.iter().for_each(|key| new.delete(key));
        if dies {
            let arguments = format!("old new --down {}", pool[2].address);
            pool.pop().unwrap().kill();
            Following::start(&mut warm(&site, &arguments)).interrupt();
            assert_eq!((deleted.len(), old.survivors(&deleted)), (50, 0));
        } else {
            assert!(fail(&site, "old new").contains("a client has deleted keys"));
            succeed(&site, "old new --finish");
            assert_eq!((deleted.len(), new.survivors(&deleted)), (50, 0));
        }
    }
}
