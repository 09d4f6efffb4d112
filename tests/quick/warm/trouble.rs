//! What servers do by themselves: they die, fill up, and move and expire items.

use super::status::gate;
use super::takeover::MARKER_KEY;
use super::{
    Client, advised, change, copy, fail, growth, movers, refusal, succeed, warm, while_reading,
};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::servers::{free_address, memcached, memcached_with};
use crate::common::story::{Site, eventually};

#[test]
pub fn live_items_that_the_server_moves_in_memory_have_not_changed() {
    let (pool, site, keys) = (start_pool(2), Site::new(), numbered("key:", 20_000));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new --leave fill"));
    for server in &pool {
        // Room for a page's items to be rescued into.
        let (mut connection, filler) = (Connection::to(&server.address), numbered("fill", 30_000));
        connection.fill(&filler);
        connection
            .send(filler.iter().map(|key| format!("delete {key} noreply\r\n")).collect::<String>());
        assert_eq!(connection.ask("slabs reassign 1 0"), "OK");
        eventually("the page has moved", || connection.stat("slabs_moved") > 0);
        assert!(connection.stat("slab_reassign_rescues") > 1000);
    }
    keys[..10_000].iter().for_each(|key| old.set(key, "later"));
    assert_eq!(following.interrupt()["copied_back"], 0);

    succeed(&site, "old new --finish");
    assert!(keys[..10_000].iter().all(|key| new.get(key).unwrap() == "later"));
    assert_eq!(new.survivors(&keys), 10_000);
}

#[test]
fn live_a_session_that_touch_keeps_alive_outlives_its_copy() {
    let pool = start_pool(2);
    let (site, mut old, mut new) = growth(&pool);
    let key = &movers(&old, &new, &numbered("key:", 100))[0];
    old.to(key).ask(&format!("set {key} 0 4 5\r\nalive"));
    assert_eq!(copy(&site, "old new")["copied"], 1);
    assert_eq!(old.to(key).ask(&format!("touch {key} 1000")), "TOUCHED");
    eventually("the copy has expired", || new.get(key).is_none());
    succeed(&site, "old new --finish");
    assert_eq!(new.get(key).unwrap(), "alive");
}

#[test]
pub fn live_a_stale_item_is_not_copied_and_keeps_its_token() {
    let pool = start_pool(2);
    let (site, mut old, mut new) = growth(&pool);
    let key = &movers(&old, &new, &numbered("key:", 100))[0];
    old.set(key, "stale");
    old.to(key).ask(&format!("md {key} I"));
    copy(&site, "old new");
    assert!(old.to(key).meta_get(key).unwrap().0.contains('W'));
    assert_eq!(new.get(key), None);
}

#[test]
fn live_a_dead_old_server_is_replaced_with_what_clients_store_in_its_place_from_then_on() {
    let (mut pool, site, keys) = (start_pool(4), Site::new(), numbered("key:", 900));
    site.write("old", list_of(&pool[..3]));
    site.write("new", list_of(&pool[1..]));
    let (old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
    old.fill("", &keys);
    let dead = pool[0].address.clone();
    pool.remove(0).kill();
    let (orphans, others): (Vec<String>, _) =
        keys.iter().cloned().partition(|key| old.home(key) == dead);
    let fail_over = |key: &String| {
        let next = old.ring.replicas(key).nth(1).unwrap();
        Connection::to(old.ring.servers()[next].address()).set(key, key);
    };
    // These cannot be told from an earlier ring's leftovers.
    orphans[100..].iter().for_each(fail_over);
    assert!(fail(&site, "old new --follow").contains("--down"));
    assert!(fail(&site, "old new --follow --down 127.0.0.1:1").contains("neither file lists"));
    copy(&site, &format!("old new --down {dead}"));
    orphans[..100].iter().for_each(fail_over);
    succeed(&site, "old new --finish");
    new.assert_servers_hold_exactly(&pool, &[&others[..], &orphans[..100]].concat());
    assert_eq!(new.survivors(&keys), others.len() + 100);
}

#[test]
fn live_a_server_that_dies_before_the_finish_leaves_no_key_stale() {
    for victim in [0, 3] {
        let (mut pool, site, keys) = (start_pool(4), Site::new(), numbered("key:", 900));
        site.write("old", list_of(&pool[..3]));
        site.write("new", list_of(&pool[1..]));
        let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
        old.fill("", &keys);
        copy(&site, "old new");
        keys.iter().for_each(|key| old.set(key, "late"));
        let dead = pool[victim].address.clone();
        keys.iter()
            .filter(|key| new.home(key) == dead)
            .cloned()
            .collect::<Vec<_>>()
            .iter()
            .for_each(|key| new.set(key, "lost"));
        pool.remove(victim).kill();
        assert!(fail(&site, "old new --finish").contains("--down"));
        succeed(&site, &format!("old new --finish --down {dead}"));
        let mut survivors: Vec<String> = keys.clone();
        survivors.retain(|key| old.home(key) != dead && new.home(key) != dead);
        new.assert_servers_hold_exactly(&pool, &survivors);
        assert!(survivors.iter().all(|key| new.get(key).unwrap() == "late"));
    }
}

#[test]
fn live_a_removed_server_that_is_switched_off_after_the_switch_costs_nothing() {
    let (mut pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 300));
    site.write("old", list_of(&pool));
    site.write("new", list_of(&pool[1..]));
    let mut new = Client::new(&site, "new");
    Client::new(&site, "old").fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    let mut connection = Connection::to(&pool[1].address);
    while_reading(&mut new, &keys, || {
        eventually("it has seen every client switch", || {
            connection.get(MARKER_KEY).unwrap().contains(r#""in_use":"New""#)
        })
    });
    pool.remove(0).kill();
    following.warning("server_lost", pause);
    following.interrupt();
    let refused = refusal(&site, "old new --finish", "server_dead");
    succeed(&site, &advised(&refused, "server_is_dead"));
    assert_eq!(new.survivors(&keys), keys.len());
}

#[test]
fn live_a_run_that_has_lost_its_copies_in_the_middle_of_a_rollout_does_not_say_ready() {
    let (mut pool, keys) = (start_pool(2), numbered("key:", 300));
    let (site, mut old, mut new) = growth(&pool);
    let moved = movers(&old, &new, &keys);
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    assert_eq!(new.survivors(&moved), moved.len());
    following.interrupt();
    let address = pool[1].address.clone();
    pool.pop().unwrap().kill();
    pool.push(memcached(address));
    new.hang_up();
    let mut following = Following::spawn(&mut warm(&site, "old new"));
    while_reading(&mut old, &moved, || {
        while_reading(&mut new, &moved, || {
            following.wait_for("following", pause);
            assert_eq!(gate(&site), 3);
        })
    });
    assert!(following.seen.iter().all(|event| event["event"] != "ready"));
    assert_eq!(old.survivors(&keys), keys.len());
}

#[test]
fn live_a_new_server_that_restarts_after_the_switch_gets_no_older_values() {
    let (mut pool, keys) = (start_pool(2), numbered("key:", 300));
    let (site, old, mut new) = growth(&pool);
    let key = &movers(&old, &new, &keys)[0];
    old.fill("", &keys);
    copy(&site, "old new");
    new.set(key, "new");
    let address = pool[1].address.clone();
    pool.pop().unwrap().kill();
    pool.push(memcached(address));
    succeed(&site, "old new --finish");
    assert_eq!(Client::new(&site, "new").get(key), None);
}

#[test]
pub fn live_a_full_server_is_forecast_and_no_failure() {
    for (count, bytes) in [(6000, 1000), (60_000, 60)] {
        let options = ["-m", "10", "-o", "slab_automove=0"];
        let pool = [memcached(free_address()), memcached_with(free_address(), &options)];
        let site = Site::new();
        site.write("old", list_of(&pool));
        site.write("new", list_of(&pool[1..]));
        let (old, value) = (Client::new(&site, "old"), "x".repeat(bytes));
        for server in &pool {
            let own = numbered("key:", 2 * count)
                .into_iter()
                .filter(|key| old.home(key) == server.address);
            let mut connection = Connection::to(&server.address);
            connection.send(
                own.map(|key| format!("set {key} 0 0 {bytes} noreply\r\n{value}\r\n"))
                    .collect::<String>(),
            );
            assert_eq!(connection.stat("evictions"), 0);
        }
        let forecast =
            succeed(&site, "old new --dry-run")["evictions"][0]["items"].as_u64().unwrap();
        let mut following = Following::start(&mut warm(&site, "old new"));
        let warning = following.warning("will_evict", pause)["message"].to_string();
        assert!(warning.contains(&format!("evict about {forecast} items")));
        following.interrupt();
        let evicted = Connection::to(&pool[1].address).stat("evictions");
        // Our own markers take a page.
        assert!(
            forecast.abs_diff(evicted) < (3 << 20) / 2 / (bytes as u64 + 60),
            "{forecast} against {evicted}"
        );
        succeed(&site, "old new --finish");
        assert!(keys_on(&pool[0].address).is_empty());
    }
}

#[test]
fn live_evicted_copies_are_counted() {
    let pool = [memcached(free_address()), memcached_with(free_address(), &["-m", "2"])];
    let (site, keys) = (Site::new(), numbered("key:", 40_000));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    Connection::to(&pool[0].address).fill(&keys);
    let evicted = change(&site, "old new")["copies_evicted"].as_u64().unwrap() as usize;
    assert!(evicted > 0 && evicted == keys.len() - keys_on(&pool[1].address).len());
}

#[test]
fn live_no_original_outlives_a_new_server_on_which_it_was_deleted() {
    let (mut pool, keys, late) = (start_pool(3), numbered("key:", 600), numbered("late:", 99));
    let (site, mut old, mut new) = growth(&pool);
    let all = [&keys[..], &late].concat();
    let (moving, dead) = (movers(&old, &new, &all), pool[2].address.clone());
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    new.survivors(&moving);
    following.interrupt();
    old.fill("", &late);
    moving.iter().for_each(|key| new.delete(key));
    let finish = format!("old new --down {dead} --finish");
    refusal(&site, &finish, "server_not_down");
    pool.pop().unwrap().kill();
    succeed(&site, &finish);
    assert_eq!((old.survivors(&moving), old.survivors(&all)), (0, all.len() - moving.len()));
}

#[test]
fn live_a_new_server_that_dies_before_any_switch_costs_no_original() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, _) = growth(&pool);
    old.fill("", &keys);
    Following::start(&mut warm(&site, "old new")).interrupt();
    let dead = pool[2].address.clone();
    pool.pop().unwrap().kill();
    copy(&site, &format!("old new --down {dead}"));
    Following::start(&mut warm(&site, "old new")).interrupt();
    assert_eq!(old.survivors(&keys), keys.len());
}

#[test]
fn live_what_is_written_to_a_server_that_was_left_out_outdates_the_copies() {
    let (mut pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 300));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let (mut new, dead) = (Client::new(&site, "new"), pool[0].address.clone());
    Client::new(&site, "old").fill("", &keys);
    pool.remove(0).kill();
    let mut following = Following::start(&mut warm(&site, &format!("old new --down {dead}")));
    new.fill("", &keys);
    pool.push(memcached(dead.clone()));
    keys.iter().for_each(|key| Connection::to(&dead).set(key, "later"));
    following.wait_for("stopped", pause);
    drop(following);
    succeed(&site, "old new --finish");
    assert_eq!(new.survivors(&keys), 0);
}
