//! The first pass and the finish, on a pool whose operator follows the manual.

use std::collections::{BTreeSet, HashMap};
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::{Client, fail, growth, movers, succeed, warm, writes};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::servers::{Daemon, free_address, memcached, memcached_with};
use crate::common::story::{Site, eventually};
use crate::common::{RECORDED_DIALECTS, text};

#[test]
pub fn live_a_busy_pool_grows_shrinks_and_rolls_back() {
    let (site, pool, keys) = (Site::new(), start_pool(4), numbered("key:", 4000));
    for (name, servers) in [("three", &pool[..3]), ("four", &pool[..]), ("two", &pool[2..])] {
        site.write(name, list_of(servers));
    }
    let client = Client::new(&site, "three");
    client.fill("", &keys);
    let model: HashMap<&String, Option<String>> =
        keys.iter().map(|key| (key, Some(key.clone()))).collect();
    let (state, is_over) = (Mutex::new((client, model)), AtomicBool::new(false));
    let switch = |file: &str| state.lock().unwrap().0.ring = site.ring(file);
    // The busy client rewrites the first half of the keys, and deletes in the first quarter.
    let check = |step: &str, may_miss: usize| {
        let (client, model) = &mut *state.lock().unwrap();
        for (place, key) in keys.iter().enumerate() {
            let found = client.get(key);
            assert!(
                found == model[key] || (found.is_none() && place < may_miss),
                "{step}: {key} is {found:?}, not {:?}",
                model[key]
            );
            model.insert(key, found);
        }
    };
    let kill_halfway = |arguments: &str, counter: &str| {
        let count =
            || pool.iter().map(|server| Connection::to(&server.address).stat(counter)).sum::<u64>();
        let before = count();
        let mut child =
            warm(&site, arguments).arg("--rate=2000").stdout(Stdio::null()).spawn().unwrap();
        eventually("warm is at work", || {
            count() > before + 100 || child.try_wait().unwrap().is_some()
        });
        child.kill().and_then(|()| child.wait()).unwrap();
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            for turn in (0..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                thread::sleep(std::time::Duration::from_micros(200));
                let Ok(mut state) = state.lock() else { return };
                let place = random.usize(..2000);
                let value = (place >= 1000 || random.bool()).then(|| format!("turn {turn}"));
                match &value {
                    Some(value) => state.0.set(&keys[place], value),
                    None => state.0.delete(&keys[place]),
                }
                state.1.insert(&keys[place], value);
            }
        });
        let story = scope.spawn(|| {
            for (old, new) in [("three", "four"), ("four", "two"), ("two", "three")] {
                kill_halfway(&format!("{old} {new}"), "total_items");
                succeed(&site, &format!("{old} {new}"));
                succeed(&site, &format!("{old} {new}"));
                check("before the switch", 0);
                switch(new);
                kill_halfway(&format!("{old} {new} --finish"), "delete_hits");
                succeed(&site, &format!("{old} {new} --finish"));
                // The kill took the journal, so a key that changed since the last pass is in doubt.
                check(new, 2000);
            }
            succeed(&site, "three four");
            switch("four");
            succeed(&site, "three four --finish");
            succeed(&site, "four three");
            switch("three");
            succeed(&site, "four three --finish");
            check("rolled back", 2000);
        });
        let outcome = story.join();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
    let (client, model) = state.into_inner().unwrap();
    let present: Vec<String> = keys.iter().filter(|key| model[key].is_some()).cloned().collect();
    client.assert_servers_hold_exactly(&pool, &present);
}

#[test]
fn live_a_server_that_dies_halfway_is_named_and_nothing_is_lost() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 3000));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    let mut command = warm(&site, "old new --rate=300");
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let address = pool[2].address.clone();
    eventually("copies arrive", || Connection::to(&address).stat("curr_items") > 2);
    assert!(fail(&site, "old new").contains("another ketama warm"));
    pool.pop().unwrap().kill();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.code() == Some(1) && text(&output.stderr).contains(&address));
    old.assert_servers_hold_exactly(&pool, &keys);
    pool.push(memcached(address));
    succeed(&site, "old new");
    succeed(&site, "old new --finish");
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
#[ignore = "large, in `make test-all`"]
fn live_the_counts_are_true_in_every_dialect() {
    let keys: Vec<String> = (0..10_000_u64)
        .map(|i| format!("key:{:016x}", i.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
        .collect();
    let check = |dialect| {
        let (site, pool) = (Site::new(), start_pool(4));
        site.write("old", format!("#ketama dialect={dialect}\n{}", list_of(&pool[..3])));
        site.write("new", format!("#ketama dialect={dialect}\n{}", list_of(&pool[1..])));
        let (old, new) = (Client::new(&site, "old"), Client::new(&site, "new"));
        old.fill("", &keys);
        let (moving, before) = (movers(&old, &new, &keys), writes(&pool));
        let size =
            Connection::to(&pool[0].address).stat("bytes") / keys_on(&pool[0].address).len() as u64;
        let dry = succeed(&site, "old new --dry-run");
        for transfer in dry["transfers"].as_array().unwrap() {
            let is_its = |key: &&String| {
                transfer["from"] == old.home(key) && transfer["to"] == new.home(key)
            };
            let count = moving.iter().filter(is_its).count() as u64;
            assert_eq!(
                (&transfer["items"], &transfer["bytes"]),
                (&count.into(), &(count * size).into())
            );
        }
        assert_eq!(
            (&dry["listed"], &dry["moving"], writes(&pool)),
            (&keys.len().into(), &moving.len().into(), before)
        );
        assert_eq!(succeed(&site, "old new")["copied"], moving.len());
        assert_eq!(succeed(&site, "old new --finish")["old_copies_deleted"], moving.len());
        new.assert_servers_hold_exactly(&pool, &keys);
    };
    // Each finish spends most of its time looking at the clients.
    for dialects in RECORDED_DIALECTS.chunks(6) {
        thread::scope(|scope| {
            for dialect in dialects {
                scope.spawn(|| check(*dialect));
            }
        });
    }
}

#[test]
pub fn live_odd_items_arrive_whole_and_the_source_does_not_count_them_as_used() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let (mut source, mut destination) =
        (Connection::to(&pool[0].address), Connection::to(&pool[1].address));
    let mut keys: Vec<Vec<u8>> =
        (0..=255).map(|byte| vec![b'k', byte, b'%', b'4', b'1', byte]).collect();
    keys.push(vec![b' '; 186]);
    let (now, year) = (source.stat("time"), 365 * 86400);
    let value_of = |place: usize| {
        b"\r\nEND\r\n\0\xff".repeat([0, 1, 90_000][place % 100 % 3 * usize::from(place % 100 < 3)])
    };
    for (place, key) in keys.iter().enumerate() {
        let (value, expiry) = (value_of(place), [0, 1000, now + year][place % 3]);
        source.send(format!(
            "ms {} {} b F{} T{expiry}\r\n",
            BASE64.encode(key),
            value.len(),
            u32::MAX - place as u32
        ));
        source.send([&value[..], b"\r\n"].concat());
        assert_eq!(source.line(), "HD");
    }
    let long = "é".repeat(125);
    source.set(&long, "long");
    succeed(&site, "old new");
    assert_eq!(destination.get(&long).as_deref(), Some("long"));
    for (place, key) in keys.iter().enumerate() {
        let key = BASE64.encode(key);
        assert_eq!(destination.meta_get(&format!("{key} b k")).unwrap().0, format!("k{key} b"));
        let (head, value) = destination.meta_get(&format!("{key} b f t")).unwrap();
        let (flags, lifetime) = head.split_once(" t").unwrap();
        assert!(value == value_of(place) && flags == format!("f{}", u32::MAX - place as u32));
        let (lifetime, expected) =
            (lifetime.parse::<i64>().unwrap(), [-1, 1000, year as i64][place % 3]);
        assert!(
            lifetime.abs_diff(expected) < 100 && (lifetime < 0) == (expected < 0),
            "{lifetime}"
        );
        assert_eq!(source.meta_get(&format!("{key} b h u")).unwrap().0, "h0");
    }
}

#[test]
fn live_a_wrong_dialect_or_prefix_stops_it_before_any_write() {
    let (pool, keys) = (start_pool(4), numbered("key:", 2000));
    let (site, old, _) = growth(&pool);
    site.write("true", format!("#ketama dialect=dalli\n{}", site.read("old")));
    Client::new(&site, "true").fill("", &keys);
    old.fill("app/", &keys);
    let before = writes(&pool);
    assert!(fail(&site, "old new --leave app/").contains("with dialect=dalli"));
    assert!(fail(&site, "old new --leave key:").contains("--key-prefix \"app/"));
    assert!(fail(&site, "old new --key-prefix none").contains("no key starts with"));
    assert_eq!(writes(&pool), before);
}

#[test]
fn live_another_rings_items_are_named_and_left_alone() {
    let (pool, keys) = (start_pool(4), numbered("key:", 2000));
    let (site, old, mut new) = growth(&pool);
    site.write("theirs", format!("#ketama dialect=libmemcached-consistent\n{}", site.read("old")));
    old.fill("", &keys);
    Client::new(&site, "theirs").fill("memc.sess.key.", &numbered("s", 5));
    Client::new(&site, "theirs").fill("key:of:others:", &numbered("", 200));
    let others = || -> Vec<BTreeSet<String>> {
        let is_other = |key: &String| key.starts_with("memc") || key.contains("others");
        pool.iter()
            .map(|server| keys_on(&server.address).into_iter().filter(is_other).collect())
            .collect()
    };
    let (before, untouched) = (writes(&pool), others());
    let message = fail(&site, "old new");
    assert!(
        message.contains("200 keys under \"key:of:others:\"")
            && message.contains("5 keys under \"memc.sess.key.\""),
        "{message}"
    );
    assert_eq!(writes(&pool), before);
    assert_eq!(succeed(&site, "old new --leave memc.sess.key. --leave key:of:")["left_alone"], 205);
    succeed(&site, "old new --finish");
    assert!(others() == untouched && keys.iter().all(|key| new.get(key).is_some()));

    succeed(&site, "theirs new --key-prefix key:of:others:");
    succeed(&site, "theirs new --finish");
    assert!(
        numbered("", 200).iter().all(|id| new.to(id).get(&format!("key:of:others:{id}")).is_some())
    );
}

#[test]
fn live_files_in_the_wrong_order_are_refused() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, _) = growth(&pool);
    old.fill("", &keys);
    assert!(fail(&site, "new old").contains("order of the two files"));
    old.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
#[ignore = "large, in `make test-all`"]
fn live_memory_is_what_the_manual_says_for_each_moving_key() {
    let peak_kibibytes = |count: usize| {
        let pool = [(); 2].map(|()| memcached_with(free_address(), &["-m", "256"]));
        let site = Site::new();
        site.write("old", list_of(&pool[..1]));
        site.write("new", list_of(&pool[1..]));
        Connection::to(&pool[0].address).fill(&numbered("key:", count));
        let peak_of = |arguments| {
            let mut child = warm(&site, arguments).stdout(Stdio::null()).spawn().unwrap();
            let mut peak = 0;
            while child.try_wait().unwrap().is_none() {
                let status =
                    std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
                let field = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
                peak = field.map_or(peak, |field| field.parse().unwrap());
                thread::sleep(std::time::Duration::from_millis(5));
            }
            assert!(child.wait().unwrap().success());
            peak
        };
        let peak: u64 = peak_of("old new").max(peak_of("old new --finish"));
        let held = pool.each_ref().map(|server| Connection::to(&server.address).stat("curr_items"));
        // The other is the marker.
        assert_eq!(held, [0, count as u64 + 1]);
        peak
    };
    let (few, many) = (peak_kibibytes(100_000), peak_kibibytes(1_000_000));
    // The keys have ten bytes.
    assert!((many - few) * 1024 / 900_000 <= 64 + 10, "{few} KiB, then {many}");
}

#[test]
fn live_an_unfinished_change_is_not_turned_round_over_later_writes() {
    for deletes in [false, true] {
        let (pool, keys) = (start_pool(3), numbered("key:", 600));
        let (site, mut old, new) = growth(&pool);
        let key = &movers(&old, &new, &keys)[0];
        old.fill("", &keys);
        succeed(&site, "old new");
        if deletes {
            old.delete(key)
        } else {
            old.set(key, "later")
        }
        let (value, before) = (old.get(key), writes(&pool));
        assert!(fail(&site, "new old").contains("not finished"));
        assert_eq!(writes(&pool), before);
        for step in ["old new --finish", "new old", "new old --finish"] {
            succeed(&site, step);
        }
        assert_eq!(old.get(key), value);
    }
}
