//! `--follow`, while clients switch at their own pace.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{Client, fail, growth, movers, succeed, warm, while_reading};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::load::{HOSTS, Load};
use crate::common::servers::{Daemon, free_address, memcached, memcached_with};
use crate::common::story::{Site, eventually};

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
    following.wait_for("ready", || load.step());
    following
}

fn switch(load: &mut Load, ring: usize) {
    for host in 0..HOSTS {
        load.hosts[host] = ring;
        work(load);
    }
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
        let mut following = start(&site, FOLLOW, &mut load);
        switch(&mut load, 1);
        following.wait_for_the_finish(|| load.step());
        assert_finished_well(&mut load, 100);
        assert!(fail(&site, "old new --follow").contains("finished already"));
    }
}

#[test]
fn live_going_back_is_deploying_the_old_file_and_interrupting() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    let mut following = start(&site, "old new", &mut load);
    switch(&mut load, 1);
    switch(&mut load, 0);
    assert!(following.interrupt().contains("nothing more to do"));
    for ring in [0, 1] {
        let [wrong, missing, _] = load.audit(ring);
        assert!(wrong == 0 && missing < 100, "{wrong} {missing}");
    }
    // The other two pieces of advice.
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
    let copying = Following::spawn(&mut warm(&site, "old new --rate 2000"));
    eventually("copies arrive", || stat(3, "curr_items") > 500);
    drop(copying);
    work(&mut load);
    for host in 0..HOSTS {
        let following = start(&site, FOLLOW, &mut load);
        load.hosts[host] = 1;
        work(&mut load);
        drop(following);
    }
    let retiring = start(&site, &format!("{FOLLOW} --rate 2000"), &mut load);
    work(&mut load);
    let items = stat(0, "curr_items");
    eventually("originals go", || stat(0, "curr_items") < items - 100);
    drop(retiring);
    assert!(fail(&site, "old new --follow").contains("Run this with --finish"));
    succeed(&site, "old new --finish");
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
    assert!(following.seen[0]["message"].as_str().unwrap().contains("run --finish"));
    old.set(&late[0], "old");
    eventually("a new key is found", || new.get(&late[0]).is_some());
    old.set(&moving[0], "old");
    new.delete(&moving[1]);
    eventually("both are carried", || {
        new.get(&moving[0]).unwrap() == "old" && old.get(&moving[1]).is_none()
    });
    following.interrupt();
    succeed(&site, "old new --finish");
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
    let key = &movers(&old, &new, &keys)[0];
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, FOLLOW));
    assert_eq!(following.wait_for("status", pause)["requests"], 0);
    // Just after a status, so that all fall in the next.
    (0..30).for_each(|turn| drop(if turn < 10 { new.get(key) } else { old.get(key) }));
    let (mut requests, mut by_old_ring) = (0.0, 0.0);
    while requests < 30.0 {
        let status = following.wait_for("status", pause);
        let (count, share) = (
            status["requests"].as_f64().unwrap(),
            status["old_ring_share"].as_f64().unwrap_or(0.0),
        );
        assert!(share == 0.0 || status["old_ring_clients"] == serde_json::json!(["127.0.0.1"]));
        (requests, by_old_ring) = (requests + count, by_old_ring + count * share);
    }
    assert_eq!((requests, by_old_ring.round()), (30.0, 20.0));
    // The last request was by the old ring, so silence is no switch.
    following.wait_for("status", pause);
    assert_eq!(old.survivors(&keys), 200);
    while_reading(&mut new, key, || following.wait_for_the_finish(pause));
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
    assert!(new.to(&moving[0]).get(&format!("app:{}", moving[0])).is_some());
    assert!(child.wait().unwrap().success());
    assert_eq!(keys_on(&pool[0].address).len(), 250 - moving.len());
}

#[test]
pub fn live_a_full_server_does_not_empty_the_other() {
    for full in [1, 0] {
        let (pool, site, keys) = (start_pool(2), Site::new(), numbered("key:", 2000));
        site.write("old", list_of(&pool[..1]));
        site.write("new", list_of(&pool[1..]));
        let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
        old.fill("", &keys);
        let mut following = Following::start(&mut warm(&site, "old new --quiet-for 1 --leave f:"));
        let mut filling = Connection::to(&pool[full].address);
        // Slowly enough for the log to keep up.
        for part in numbered("f:", 200_000).chunks(200) {
            filling.fill(part);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        assert!(keys_on(&pool[full].address).iter().all(|key| key.starts_with("f:")));
        (0..2).for_each(|_| drop(following.wait_for("status", pause)));
        assert_eq!(keys_on(&pool[1 - full].address).len(), keys.len());
        if full == 0 {
            while_reading(&mut new, &keys[0], || following.wait_for_the_finish(pause));
            assert_eq!(new.survivors(&keys), keys.len());
        } else {
            // A key that is in use is worth its room.
            eventually("it is copied again", || {
                old.get(&keys[0]).is_some() && keys_on(&pool[1].address).contains(&keys[0])
            });
        }
    }
}

#[test]
fn live_a_restarted_server_is_filled_again() {
    for victim in [1, 0] {
        let (mut pool, keys) = (start_pool(2), numbered("key:", 600));
        let (site, old, new) = growth(&pool);
        let moving = movers(&old, &new, &keys);
        old.fill("", &keys);
        let mut following = Following::start(&mut warm(&site, FOLLOW));
        let address = pool[victim].address.clone();
        pool.remove(victim).kill();
        following.wait_for("warning", pause);
        pool.insert(victim, memcached(address.clone()));
        eventually("it has the moved keys", || keys_on(&address).len() == moving.len());
        let mut new = Client::new(&site, "new");
        while_reading(&mut new, &moving[0], || following.wait_for_the_finish(pause));
        assert_eq!(new.survivors(&moving), moving.len());
    }
}

#[test]
fn live_a_server_that_stays_dead_is_given_up_with_down() {
    let mut pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool[1..]);
    let mut following = start(&site, FOLLOW, &mut load);
    let dead = pool[0].address.clone();
    pool.remove(0).kill();
    following.wait_for("warning", pause);
    assert!(following.interrupt().contains("add --down"));
    let mut following = Following::start(&mut warm(&site, &format!("{FOLLOW} --down {dead}")));
    load.hosts = [1; HOSTS];
    load.faults = Default::default();
    following.wait_for_the_finish(|| load.step());
    assert_eq!(load.faults.stale_reads, 0);
}

#[test]
fn live_lines_that_were_lost_while_it_was_stopped_are_made_up_for() {
    let pool = start_pool(4);
    let (site, mut load) = busy(&pool[..3], &pool);
    let mut following = start(&site, FOLLOW, &mut load);
    following.signal(libc::SIGSTOP);
    let mut flood = Connection::to(&pool[0].address);
    while flood.stat("log_watcher_skipped") == 0 {
        flood.fill(&vec!["flood".to_owned(); 5000]);
    }
    flood.ask("delete flood");
    work(&mut load);
    following.signal(libc::SIGCONT);
    let warning = following.wait_for("warning", pause);
    assert!(warning["message"].as_str().unwrap().contains("dropped log lines"), "{warning}");
    following.wait_for("status", pause);
    switch(&mut load, 1);
    following.wait_for_the_finish(|| load.step());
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
    Following::start(&mut warm(&site, "old new")).interrupt();
    assert_eq!([old.get("flag"), new.get("flag")], [None, None]);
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
    let refusal = crate::common::command::failure(&mut warm(&site, "old new --follow"));
    assert!(refusal.contains("too late to copy"), "{refusal}");
    assert_eq!(Connection::to(&pool[1].address).get("key7").as_deref(), Some("fresh"));
    assert!(refusal.contains("the other way round, with --force"));
    Following::start(&mut warm(&site, "new old --force")).interrupt();
    assert_eq!(Connection::to(&pool[0].address).get("key7").as_deref(), Some("fresh"));
}

#[test]
fn live_what_was_deleted_on_a_new_server_stays_deleted_when_that_dies() {
    for is_heard in [true, false] {
        let (mut pool, keys) = (start_pool(4), numbered("key:", 900));
        let site = Site::new();
        site.write("old", list_of(&pool[..2]));
        site.write("new", list_of(&pool));
        let (old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
        let (dead, moving) = (pool[3].address.clone(), movers(&old, &new, &keys));
        let (orphans, others): (Vec<String>, _) =
            moving.into_iter().partition(|key| new.home(key) == dead);
        old.fill("", &keys);
        let mut following = Following::start(&mut warm(&site, "old new"));
        while_reading(&mut new, &others[0], || following.wait_for("status", pause));
        following.signal(if is_heard { libc::SIGCONT } else { libc::SIGSTOP });
        orphans.iter().for_each(|key| new.delete(key));
        pool.pop().unwrap().kill();
        following.signal(libc::SIGCONT);
        following.wait_for("warning", pause);
        following.interrupt();
        let mut following = Following::start(&mut warm(&site, &format!("{FOLLOW} --down {dead}")));
        let stand_in = new.ring.replicas(&orphans[0]).nth(1).unwrap();
        let mut stand_in = Connection::to(new.ring.servers()[stand_in].address());
        stand_in.set(&orphans[0], "afresh");
        while_reading(&mut new, &others[0], || following.wait_for_the_finish(pause));
        assert_eq!(stand_in.get(&orphans[0]).as_deref(), Some("afresh"));
        let left: Vec<String> = pool.iter().flat_map(|server| keys_on(&server.address)).collect();
        assert_eq!(orphans[1..].iter().filter(|key| left.contains(key)).count(), 0);
        assert_eq!(new.survivors(&others), others.len());
    }
}

#[test]
fn live_a_delete_on_a_full_new_server_is_carried_back_after_a_kill() {
    let pool = [memcached(free_address()), memcached_with(free_address(), &["-m", "4"])];
    let (site, mut old, mut new) = growth(&pool);
    let keys = numbered("key:", 300);
    let moving = movers(&old, &new, &keys);
    old.fill("", &keys);
    drop(Following::start(&mut warm(&site, "old new --leave f:")));
    moving.iter().for_each(|key| new.delete(key));
    let mut filling = Connection::to(&pool[1].address);
    filling.fill(&numbered("f:", 60_000));
    assert!(filling.stat("evictions") > 0);
    Following::start(&mut warm(&site, "old new")).interrupt();
    assert_eq!(old.survivors(&moving), 0);
}

#[test]
fn live_a_server_that_dies_while_its_ring_is_unused_costs_no_key() {
    for has_switched in [true, false] {
        let (mut pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 600));
        site.write("old", list_of(&pool[..2]));
        site.write("new", list_of(&pool[1..]));
        Client::new(&site, "old").fill("", &keys);
        let mut client = Client::new(&site, if has_switched { "new" } else { "old" });
        let mut following = Following::start(&mut warm(&site, "old new"));
        assert_eq!(client.survivors(&keys), keys.len());
        let victim = pool.remove(if has_switched { 0 } else { 2 });
        let arguments = format!("old new --down {}", victim.address);
        victim.kill();
        following.wait_for("warning", pause);
        following.interrupt();
        match has_switched {
            true => drop(succeed(&site, &format!("{arguments} --finish"))),
            false => drop(Following::start(&mut warm(&site, &arguments)).interrupt()),
        }
        assert_eq!(client.survivors(&keys), keys.len());
    }
}

#[test]
fn live_a_server_that_was_left_out_and_comes_back_stops_it() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, _) = growth(&pool);
    old.fill("", &keys);
    let address = pool[2].address.clone();
    pool.pop().unwrap().kill();
    let mut following = Following::start(&mut warm(&site, &format!("old new --down {address}")));
    pool.push(memcached(address));
    let report = following.wait_for("stopped", pause);
    assert!(report["errors"][0].as_str().unwrap().contains("--force and no --down"));
    drop(following);
    assert!(fail(&site, "old new --follow").contains("is up again"));
    let mut following = Following::start(&mut warm(&site, &format!("{FOLLOW} --force")));
    let mut new = Client::new(&site, "new");
    assert_eq!(new.survivors(&keys), keys.len());
    following.wait_for_the_finish(pause);
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
fn live_a_new_server_that_restarts_in_mid_switch_is_filled_again_unless_it_died_busy() {
    for dies_busy in [false, true] {
        let mut pool = start_pool(4);
        let (site, mut load) = busy(&pool[..3], &pool);
        let mut following = start(&site, "old new", &mut load);
        load.hosts[0] = 1;
        work(&mut load);
        if !dies_busy {
            std::thread::sleep(std::time::Duration::from_secs(4));
        }
        let address = pool[3].address.clone();
        pool.pop().unwrap().kill();
        following.wait_for("warning", pause);
        pool.push(memcached(address.clone()));
        while !following.wait_for("warning", pause)["message"].to_string().contains("is back") {}
        load.reconnect();
        work(&mut load);
        eventually("it is filled", || dies_busy || keys_on(&address).len() > 1500);
        switch(&mut load, 1);
        following.interrupt();
        succeed(&site, "old new --finish");
        assert_finished_well(&mut load, if dies_busy { 3000 } else { 400 });
    }
}

#[test]
fn live_a_server_that_hangs_long_before_it_is_given_up_has_not_died_unused() {
    for restarts in [true, false] {
        let (mut pool, keys) = (start_pool(3), numbered("key:", 600));
        let (site, mut old, mut new) = growth(&pool);
        let (moving, dead) = (movers(&old, &new, &keys), pool[2].address.clone());
        old.fill("", &keys);
        let mut following = Following::start(&mut warm(&site, "old new --timeout 6"));
        moving[1..].iter().for_each(|key| new.set(key, "heard"));
        following.wait_for("status", pause);
        new.set(&moving[0], "perhaps never logged");
        let process = Connection::to(&dead).stat("pid");
        unsafe { libc::kill(process as i32, libc::SIGSTOP) };
        following.wait_for("warning", pause);
        pool.pop().unwrap().kill();
        if restarts {
            pool.push(memcached(dead));
            while !following.wait_for("warning", pause)["message"]
                .to_string()
                .contains("has restarted")
            {}
            following.interrupt();
        } else {
            following.interrupt();
            succeed(&site, &format!("old new --finish --down {dead}"));
        }
        assert!(moving.iter().all(|key| old.get(key).is_none()), "{restarts}");
    }
}
