//! `--follow`, while clients switch at their own pace.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{Client, advised, copy, growth, movers, refusal, succeed, warm, while_reading};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::load::{HOSTS, Load};
use crate::common::servers::{Daemon, free_address, memcached, memcached_with};
use crate::common::story::{Site, eventually};

/// Only for when no client will use the old ring again: a test that stalls would seem quiet too.
const FOLLOW: &str = "old new --quiet-for 1";

fn busy(old: &[Daemon], new: &[Daemon]) -> (Site, Load) {
    let site = Site::new();
    site.write("old", list_of(old));
    site.write("new", list_of(new));
    let load = Load::new([site.ring("old"), site.ring("new")], 10_000);
    (site, load)
}

fn work(load: &mut Load) {
    (0..4000).for_each(|_| load.step());
}

fn start(site: &Site, arguments: &str, load: &mut Load) -> Following {
    let mut following = Following::spawn(&mut warm(site, arguments));
    // Keys that clients create while nobody follows become misses, so they create few.
    following.wait_for("ready", || {
        (0..10).for_each(|_| load.step());
        pause();
    });
    following
}

fn switch(load: &mut Load, ring: usize) {
    for host in 0..HOSTS {
        load.hosts[host] = ring;
        work(load);
    }
    load.reconnect();
}

fn finish(site: &Site, mut following: Following, load: &mut Load) {
    following.interrupt();
    start(site, FOLLOW, load).wait_for_the_finish(|| load.step());
}

/// No wrong value and nothing left behind. Of some 2,500 moved keys, few may be misses.
fn assert_finished_well(load: &mut Load, most_missing: usize) {
    let [wrong, missing, left] = load.audit(1);
    assert!(wrong == 0 && left == 0 && missing <= most_missing, "{wrong} {missing} {left}");
}

#[test]
pub fn live_a_busy_pool_grows_and_shrinks() {
    for (before, after) in [(3, 4), (4, 3)] {
        let pool = start_pool(4);
        let (site, mut load) = busy(&pool[..before], &pool[..after]);
        let following = start(&site, "old new", &mut load);
        switch(&mut load, 1);
        finish(&site, following, &mut load);
        assert_finished_well(&mut load, 100);
    }
}

#[test]
fn live_a_change_goes_back_and_is_aborted_or_is_finished_by_hand() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    let mut following = start(&site, "old new", &mut load);
    switch(&mut load, 1);
    switch(&mut load, 0);
    assert!(following.interrupt()["errors"][0].as_str().unwrap().contains("give --abort"));
    succeed(&site, "old new --abort");
    let [wrong, missing, left] = load.audit(0);
    assert!(wrong == 0 && left == 0 && missing < 100, "{wrong} {missing} {left}");
    work(&mut load);
    let mut following = start(&site, "old new --rate 20000", &mut load);
    switch(&mut load, 1);
    following.interrupt();
    succeed(&site, "old new --finish");
    assert_finished_well(&mut load, 300);
}

#[test]
fn live_a_finish_is_right_though_the_clients_went_on_switching_unfollowed() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    drop(start(&site, "old new", &mut load));
    let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
    let late = movers(&old, &new, &numbered("late:", 50)).remove(0);
    new.set(&late, "deleted later");
    old.delete(&late);
    switch(&mut load, 1);
    succeed(&site, "old new --finish");
    assert_eq!(new.get(&late), None);
    // An unfollowed client may have raised a stale counter, but then both sides have changed.
    assert_finished_well(&mut load, 500);
}

#[test]
fn live_a_kill_in_each_phase_leaves_nothing_wrong() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    let stat = |server: usize, name| Connection::to(&pool[server].address).stat(name);
    let copying = Following::spawn(&mut warm(&site, "old new --rate 500"));
    eventually("copies arrive", || stat(3, "curr_items") > 500);
    drop(copying);
    work(&mut load);
    for host in 0..HOSTS {
        let following = start(&site, "old new", &mut load);
        load.hosts[host] = 1;
        work(&mut load);
        load.reconnect();
        drop(following);
    }
    let retiring = start(&site, &format!("{FOLLOW} --rate 1000"), &mut load);
    let items = stat(0, "curr_items");
    eventually("originals go", || {
        load.step();
        stat(0, "curr_items") < items - 100
    });
    drop(retiring);
    Following::spawn(&mut warm(&site, FOLLOW)).wait_for_the_finish(pause);
    assert_finished_well(&mut load, 300);
}

#[test]
fn live_a_server_that_refuses_watch_is_swept() {
    let pool: Vec<_> = (0..3).map(|_| memcached_with(free_address(), &["-W"])).collect();
    let (site, mut old, mut new) = growth(&pool);
    let keys = numbered("key:", 600);
    let (moving, late) = (movers(&old, &new, &keys), movers(&old, &new, &numbered("late:", 50)));
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, FOLLOW));
    let finish = advised(&following.warning("unwatched", pause), "all_on_new_ring");
    old.set(&late[0], "old");
    eventually("a new key is found", || new.get(&late[0]).is_some());
    // With no log, only a write shows that the new ring is in use.
    new.set(&moving[0], "new");
    eventually("the write is carried", || old.get(&moving[0]).unwrap() == "new");
    new.delete(&moving[1]);
    eventually("the delete is carried", || old.get(&moving[1]).is_none());
    following.interrupt();
    succeed(&site, &finish);
    assert_eq!((new.survivors(&keys), old.get(&moving[2])), (598, None));
}

#[test]
pub fn live_what_the_log_calls_a_fetch_is_carried_both_ways() {
    let (pool, keys) = (start_pool(2), numbered("key:", 4000));
    let (site, old, new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    for (turn, [mut from, mut to]) in
        [[old, new], ["new", "old"].map(|name| Client::new(&site, name))].into_iter().enumerate()
    {
        let [counter, touched, deleted] = [0, 1, 2].map(|place| &moving[3 * turn + place]);
        from.set(counter, "41");
        from.to(counter).ask(&format!("incr {counter} 1"));
        from.to(touched).ask(&format!("touch {touched} 5000"));
        let binary_delete = [
            &[0x80, 4, 0, deleted.len() as u8][..],
            &[0; 7],
            &[deleted.len() as u8],
            &[0; 12],
            deleted.as_bytes(),
        ];
        let mut binary = Connection::to(from.home(deleted));
        binary.send(binary_delete.concat());
        // Another client's read would itself be a hint, so the listing is asked.
        let holder = to.home(deleted).to_owned();
        eventually("the delete arrives", || !keys_on(&holder).contains(deleted));
        eventually("the count arrives", || to.get(counter).as_deref() == Some("42"));
        eventually("the touch arrives", || {
            to.to(touched).meta_get(&format!("{touched} t")).unwrap().0 != "t-1"
        });
    }
    following.interrupt();
}

#[test]
fn live_it_names_who_uses_the_old_ring_and_waits_for_a_real_switch() {
    let (pool, keys) = (start_pool(2), numbered("key:", 200));
    let (site, mut old, mut new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    let key = &moving[0];
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    assert_eq!(following.wait_for("status", pause)["requests"], 0);
    new.survivors(&moving[..10]);
    // Two servers' lines come in any order, so the old ring goes on until the new one's are counted.
    let (mut requests, mut by_old_ring, sent) = (0.0, 0.0, std::cell::Cell::new(0.0));
    let mut read = || {
        old.get(key);
        sent.set(sent.get() + 1.0);
        pause();
    };
    while requests - by_old_ring < 9.5 || requests < 10.0 + sent.get() {
        let status = match requests - by_old_ring < 9.5 {
            true => following.wait_for("status", &mut read),
            false => following.wait_for("status", pause),
        };
        let (count, share) = (
            status["requests"].as_f64().unwrap(),
            status["old_ring_share"].as_f64().unwrap_or(0.0),
        );
        assert!(share == 0.0 || status["old_ring_clients"] == serde_json::json!(["127.0.0.1"]));
        (requests, by_old_ring) = (requests + count, by_old_ring + count * share);
    }
    assert_eq!((requests, by_old_ring.round()), (10.0 + sent.get(), sent.get()));
    // It has not heard the new ring itself, so silence is no switch.
    following.interrupt();
    let mut following = Following::start(&mut warm(&site, FOLLOW));
    (0..2).for_each(|_| drop(following.wait_for("status", pause)));
    assert_eq!(old.survivors(&keys), 200);
    old.hang_up();
    while_reading(&mut new, &moving, || following.wait_for_the_finish(pause));
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
fn live_it_prints_ready_and_survives_a_reader_that_leaves() {
    let (pool, keys) = (start_pool(2), numbered("key:", 200));
    let (site, old, mut new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    old.fill("app:", &keys);
    old.fill("", &numbered("other:", 50));
    let mut command = warm(&site, "old new --follow --quiet-for 3 --key-prefix app:");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.starts_with(&format!("Ready: following {} moved keys", moving.len())), "{line}");
    assert!(moving.iter().all(|key| new.to(key).get(&format!("app:{key}")).is_some()));
    assert!(child.wait().unwrap().success());
    assert_eq!(keys_on(&pool[0].address).len(), 250 - moving.len());
}

#[test]
fn live_a_server_that_stays_dead_is_given_up_with_down() {
    let mut pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool[1..]);
    let mut following = start(&site, FOLLOW, &mut load);
    let dead = pool[0].address.clone();
    pool.remove(0).kill();
    following.warning("server_lost", pause);
    let without = advised(&following.interrupt(), "server_is_dead");
    assert_eq!(without, format!("old new --follow --quiet-for 1 --down {dead}"));
    let mut following = Following::start(&mut warm(&site, &without));
    load.hosts = [1; HOSTS];
    load.reconnect();
    load.faults = Default::default();
    following.wait_for_the_finish(|| load.step());
    assert_eq!(load.faults.stale_reads, 0);
}

#[test]
fn live_lines_that_were_lost_while_it_was_stopped_are_made_up_for() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    let mut following = start(&site, "old new", &mut load);
    following.signal(libc::SIGSTOP);
    let mut flood = Connection::to(&pool[0].address);
    while flood.stat("log_watcher_skipped") == 0 {
        flood.fill(&vec!["flood".to_owned(); 5000]);
    }
    flood.ask("delete flood");
    // If that key moves, an open connection would hold the change.
    drop(flood);
    work(&mut load);
    following.signal(libc::SIGCONT);
    following.warning("lines_dropped", pause);
    following.wait_for("status", pause);
    switch(&mut load, 1);
    finish(&site, following, &mut load);
    assert_finished_well(&mut load, 300);
}

#[test]
fn live_a_value_that_is_written_back_unheard_is_not_overwritten_by_an_earlier_one() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let [mut old, mut new] = [0, 1].map(|side| Connection::to(&pool[side].address));
    old.set("flag", "off");
    Following::start(&mut warm(&site, "old new")).interrupt();
    old.set("flag", "on");
    new.set("flag", "off");
    copy(&site, "old new");
    assert_eq!([old.get("flag").as_deref(), new.get("flag").as_deref()], [Some("on"), None]);
}

#[test]
fn live_an_earlier_switch_is_seen_though_the_clients_are_idle() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    for (server, value) in pool.iter().zip(["stale", "fresh"]) {
        let mut connection = Connection::to(&server.address);
        numbered("key", 40).iter().for_each(|key| connection.set(key, value));
    }
    refusal(&site, "old new --follow", "switched_unwarmed");
    assert_eq!(Connection::to(&pool[1].address).get("key7").as_deref(), Some("fresh"));
    let report = refusal(&site, "new old --follow", "switched_unwarmed");
    copy(&site, &advised(&report, "items_are_leftovers"));
    assert_eq!(Connection::to(&pool[0].address).get("key7").as_deref(), Some("fresh"));
}

#[test]
fn live_a_server_that_was_left_out_and_comes_back_stops_it() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, _) = growth(&pool);
    old.fill("", &keys);
    let address = pool[2].address.clone();
    pool.pop().unwrap().kill();
    let mut following = Following::start(&mut warm(&site, &format!("{FOLLOW} --down {address}")));
    pool.push(memcached(address));
    let report = following.wait_for_the_stop();
    assert_eq!(report["reason"], "server_back");
    let mut following = Following::spawn(&mut warm(&site, &advised(&report, "always")));
    following.wait_for("ready", || _ = old.survivors(&keys));
    old.hang_up();
    let mut new = Client::new(&site, "new");
    assert_eq!(new.survivors(&keys), keys.len());
    following.wait_for_the_finish(|| _ = new.survivors(&keys));
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
pub fn live_a_full_new_server_costs_no_original_before_the_switch() {
    let (pool, site, keys) = (start_pool(2), Site::new(), numbered("key:", 2000));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let mut old = Client::new(&site, "old");
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new --leave f:"));
    Connection::to(&pool[1].address).fill(&numbered("f:", 200_000));
    assert!(keys_on(&pool[1].address).iter().all(|key| key.starts_with("f:")));
    following.interrupt();
    assert_eq!(old.survivors(&keys), keys.len());
}

#[test]
fn live_a_new_server_that_restarts_is_filled_again_once_the_old_ring_is_heard() {
    let (mut pool, keys) = (start_pool(2), numbered("key:", 600));
    let (site, mut old, new) = growth(&pool);
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, FOLLOW));
    let address = pool[1].address.clone();
    pool.remove(1).kill();
    pool.push(memcached(address.clone()));
    following.warning("server_emptied", pause);
    assert_eq!(keys_on(&address).len(), 0);
    eventually("the copies are there", || {
        assert_eq!(old.survivors(&keys), keys.len());
        keys_on(&address).len() == movers(&old, &new, &keys).len()
    });
}
