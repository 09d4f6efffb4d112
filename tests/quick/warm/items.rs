//! Which items a change moves, and how they arrive.

use std::collections::BTreeSet;
use std::process::Stdio;

use std::thread;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::{Client, advised, change, copy, fail, growth, movers, refusal, succeed, warm, writes};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::servers::{Daemon, free_address, memcached, memcached_with};
use crate::common::story::{Site, eventually};
use crate::common::{RECORDED_DIALECTS, text};

#[test]
pub fn live_a_pool_grows_shrinks_and_rolls_back_though_runs_are_killed() {
    let (site, pool, keys) = (Site::new(), start_pool(4), numbered("key:", 4000));
    for (name, servers) in [("three", &pool[..3]), ("four", &pool[..]), ("two", &pool[2..])] {
        site.write(name, list_of(servers));
    }
    Client::new(&site, "three").fill("", &keys);
    let count = || {
        let of = |server: &Daemon| Connection::to(&server.address).stat("total_items");
        pool.iter().map(of).sum::<u64>()
    };
    for (old, new) in [("three", "four"), ("four", "two"), ("two", "three")] {
        let before = count();
        let copying = Following::spawn(&mut warm(&site, &format!("{old} {new} --rate=500")));
        eventually("it copies", || count() > before + 100);
        drop(copying);
        change(&site, &format!("{old} {new}"));
        let mut client = Client::new(&site, new);
        client.assert_servers_hold_exactly(&pool, &keys);
        assert_eq!(client.survivors(&keys), keys.len());
    }
}

#[test]
fn live_a_server_that_dies_halfway_is_named_and_nothing_is_lost() {
    let (mut pool, keys) = (start_pool(3), numbered("key:", 3000));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    let mut command = warm(&site, "old new --follow --rate=100");
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let address = pool[2].address.clone();
    eventually("copies arrive", || Connection::to(&address).stat("curr_items") > 2);
    assert!(fail(&site, "old new --follow").contains("another ketama warm"));
    pool.pop().unwrap().kill();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.code() == Some(1) && text(&output.stderr).contains(&address));
    old.assert_servers_hold_exactly(&pool, &keys);
    pool.push(memcached(address));
    change(&site, "old new");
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
        let report = change(&site, "old new");
        assert_eq!([&report["copied"], &report["old_copies_deleted"]], [moving.len(); 2]);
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
    copy(&site, "old new");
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
    assert!(fail(&site, "old new --follow --leave app/").contains("with dialect=dalli"));
    assert!(fail(&site, "old new --follow --leave key:").contains("--key-prefix \"app/"));
    assert!(fail(&site, "old new --follow --key-prefix none").contains("no key starts with"));
    assert_eq!(writes(&pool), before);
}

#[test]
fn live_another_rings_items_are_named_and_left_alone() {
    let (pool, keys) = (start_pool(4), numbered("key:", 2000));
    let (site, old, mut new) = growth(&pool);
    site.write("theirs", format!("#ketama dialect=libmemcached-consistent\n{}", site.read("old")));
    old.fill("", &keys);
    Client::new(&site, "theirs").fill("memc.sess.key.", &numbered("s", 50));
    Client::new(&site, "theirs").fill("key:of:others:", &numbered("", 200));
    let others = || -> Vec<BTreeSet<String>> {
        let is_other = |key: &String| key.starts_with("memc") || key.contains("others");
        pool.iter()
            .map(|server| keys_on(&server.address).into_iter().filter(is_other).collect())
            .collect()
    };
    let (before, untouched) = (writes(&pool), others());
    let message = fail(&site, "old new --follow");
    assert!(message.contains("200 keys under \"key:of:others:\""), "{message}");
    assert_eq!(writes(&pool), before);
    assert_eq!(change(&site, "old new --leave key:of:")["left_alone"], 250);
    assert!(others() == untouched && keys.iter().all(|key| new.get(key).is_some()));

    change(&site, "theirs new --key-prefix key:of:others:");
    assert!(
        numbered("", 200).iter().all(|id| new.to(id).get(&format!("key:of:others:{id}")).is_some())
    );
}

#[test]
fn live_files_in_the_wrong_order_are_refused() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, _) = growth(&pool);
    old.fill("", &keys);
    assert!(fail(&site, "new old --follow").contains("order of the two files"));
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
        let mut following = Following::around(&mut warm(&site, "old new --quiet-for 1"), "true");
        let path = format!("/proc/{}/status", following.id());
        let mut peak: u64 = 0;
        following.wait_for_the_finish(|| {
            let status = std::fs::read_to_string(&path).unwrap();
            let field = status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1);
            peak = field.map_or(peak, |field| field.parse().unwrap());
            pause();
        });
        let held = pool.each_ref().map(|server| Connection::to(&server.address).stat("curr_items"));
        // The server that stays has a marker too.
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
        copy(&site, "old new");
        if deletes {
            old.delete(key)
        } else {
            old.set(key, "later")
        }
        let (value, before) = (old.get(key), writes(&pool));
        let report = refusal(&site, "new old --follow", "opposite_change");
        assert_eq!(writes(&pool), before);
        // Each condition names a file. Every client uses the second of those that were given.
        let abort = advised(&report, "all_on_new_ring");
        assert_eq!(abort, "old new --abort");
        succeed(&site, &abort);
        old.assert_servers_hold_exactly(
            &pool,
            &Vec::from_iter(keys.iter().filter(|it| !deletes || *it != key).cloned()),
        );
        assert_eq!(old.get(key), value);
    }
}

#[test]
fn live_a_file_that_explains_the_sessions_must_say_whether_it_is_theirs() {
    for (when, are_moved) in [("files_are_for_sessions", true), ("items_are_foreign", false)] {
        let (pool, ids) = (start_pool(3), numbered("s", 300));
        let (site, old, mut new) = growth(&pool);
        old.fill("memc.sess.key.", &ids);
        copy(&site, &advised(&refusal(&site, "old new --follow", "may_be_for_sessions"), when));
        let is_there = |id: &String| new.to(id).get(&format!("memc.sess.key.{id}")).is_some();
        assert_eq!(ids.iter().all(is_there), are_moved);
    }
}
