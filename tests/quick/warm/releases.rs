//! Changes that earlier releases began, from the journals and markers that they left.

use std::fs;

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{Client, refusal, succeed};
use crate::common::cache::{Connection, list_of, numbered, start_pool};
use crate::common::following::pause;
use crate::common::story::Site;
use crate::common::{rows, vector};

/// The servers are brought to the state in which that release left its own.
#[test]
fn live_a_change_that_release_2_2_0_began_is_finished() {
    let (pool, site, keys) = (start_pool(2), Site::new(), numbered("key:", 20));
    let recorded = |name: &str| vector("release-2.2.0/journal").join(name);
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
    old.fill("", &keys);
    for row in rows(recorded("copies.tsv")) {
        new.set(&row[0], &row[0]);
        assert_eq!(new.to("").meta_get(&format!("{} c", row[0])).unwrap().0[1..], row[1]);
    }
    let mut state: Value =
        serde_json::from_slice(&fs::read(recorded("state.json")).unwrap()).unwrap();
    for (server, then) in pool.iter().zip(["127.0.0.1:32401", "127.0.0.1:32402"]) {
        let marks = state["marks"].as_object_mut().unwrap();
        let (mut mark, stats) =
            (marks.remove(then).unwrap(), Connection::to(&server.address).stats());
        mark["stats"]["pid"] = stats["pid"].into();
        mark["stats"]["started"] = (stats["time"] - stats["uptime"]).into();
        marks.insert(server.address.clone(), mark);
    }
    let [from, to] = [&old, &new].map(|client| client.ring.fingerprint());
    let directory = site.path(&format!("state/ketama/warm/{from}-{to}/{:016x}", xxh3_64(b"")));
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("state.json"), state.to_string()).unwrap();
    let ledger = format!("{:016x}.ledger", xxh3_64(pool[0].address.as_bytes()));
    fs::copy(recorded("old-server.ledger"), directory.join(ledger)).unwrap();

    let then: Value = serde_json::from_slice(&fs::read(recorded("finish.json")).unwrap()).unwrap();
    let now = succeed(&site, "old new --finish --dry-run --rate 1000 --timeout 5");
    for (name, value) in then.as_object().unwrap() {
        assert!(now.get(name).is_some() && (!value.is_number() || now[name] == *value), "{name}");
    }
    old.set("key:0", "old");
    old.delete("key:1");
    old.set("key:2", "old");
    new.set("key:2", "new");
    old.set("late", "old");
    old.set("other:1", "left alone, as the first pass was told");
    succeed(&site, "old new --finish");
    let values = ["key:0", "key:1", "key:2", "late", "other:1"].map(|key| new.get(key));
    assert_eq!(
        values.each_ref().map(Option::as_deref),
        [Some("old"), None, Some("new"), Some("old"), None]
    );
    assert_eq!((new.survivors(&keys), old.survivors(&keys)), (17, 0));
}

#[test]
fn live_a_follower_from_release_2_3_0_is_not_disturbed_even_by_a_dry_run() {
    let (site, pool) = (Site::new(), start_pool(2));
    site.write("old", list_of(&pool[..1]));
    site.write("new", list_of(&pool[1..]));
    let rings = ["old", "new"].map(|file| site.ring(file).fingerprint().to_owned());
    let mut marker: Value =
        serde_json::from_slice(&fs::read(vector("release-2.3.0/journal/marker.json")).unwrap())
            .unwrap();
    (marker["rings"], marker["stage"]) = (rings.clone().into(), "following".into());
    let mut renew = |serial: u64| {
        marker["serial"] = serial.into();
        Connection::to(&pool[0].address)
            .set(&format!("ketama-warm:{}:{:016x}", rings[0], xxh3_64(b"")), &marker.to_string());
    };
    renew(1);
    std::thread::scope(|scope| {
        let run = scope.spawn(|| refusal(&site, "old new --finish --dry-run", "already_running"));
        (2..).take_while(|_| !run.is_finished()).for_each(|serial| {
            renew(serial);
            pause();
        });
    });
}

#[test]
fn live_a_change_that_release_2_3_0_began_is_finished_with_its_journal_or_its_markers_alone() {
    for has_journal in [true, false] {
        let (pool, site, keys) = (start_pool(2), Site::new(), numbered("key:", 20));
        let recorded = |name: &str| fs::read(vector("release-2.3.0/journal").join(name)).unwrap();
        site.write("old", list_of(&pool[..1]));
        site.write("new", list_of(&pool[1..]));
        let (mut old, mut new) = (Client::new(&site, "old"), Client::new(&site, "new"));
        let rings = [&old, &new].map(|client| client.ring.fingerprint().to_owned());
        old.fill("", &keys);
        new.fill("", &keys);
        let mut marker: Value = serde_json::from_slice(&recorded("marker.json")).unwrap();
        let mut state: Value = serde_json::from_slice(&recorded("state.json")).unwrap();
        marker["rings"] = rings.clone().into();
        for (server, then) in pool.iter().zip(["127.0.0.1:32401", "127.0.0.1:32402"]) {
            let (mut connection, marks) =
                (Connection::to(&server.address), state["marks"].as_object_mut().unwrap());
            rings.iter().for_each(|ring| {
                connection
                    .set(&format!("ketama-warm:{ring}:{:016x}", xxh3_64(b"")), &marker.to_string())
            });
            let (mut mark, stats) = (marks.remove(then).unwrap(), connection.stats());
            for (name, now) in [
                ("pid", stats["pid"]),
                ("started", stats["time"] - stats["uptime"]),
                ("bytes_read", stats["bytes_read"]),
                ("stored", stats["total_items"]),
            ] {
                mark["stats"][name] = now.into();
            }
            marks.insert(server.address.clone(), mark);
        }
        if has_journal {
            let directory = site.path(&format!(
                "state/ketama/warm/{}-{}/{:016x}",
                rings[0],
                rings[1],
                xxh3_64(b"")
            ));
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join("state.json"), state.to_string()).unwrap();
            // Its first frame names the servers.
            let (names, agreements) = (
                serde_json::to_vec(&[&pool[0].address, &pool[1].address]).unwrap(),
                recorded("agreements"),
            );
            let head = [names.len() as u32, !(names.len() as u32), (xxh3_64(&names) >> 32) as u32]
                .map(u32::to_le_bytes);
            let rest = &agreements[12 + usize::from(agreements[0])..];
            fs::write(directory.join("agreements"), [head.as_flattened(), &names, rest].concat())
                .unwrap();
            let then: Value = serde_json::from_slice(&recorded("finish.json")).unwrap();
            let now = succeed(&site, "old new --finish --dry-run");
            for (name, value) in then.as_object().unwrap() {
                assert!(
                    now.get(name).is_some() && (!value.is_number() || now[name] == *value),
                    "{name}"
                );
            }
        }
        old.set("key:0", "old");
        old.delete("key:1");
        old.set("key:2", "old");
        new.set("key:2", "new");
        old.set("other:1", "left alone, as the first pass was told");
        succeed(&site, "old new --finish");
        let values = ["key:0", "key:1", "key:2"].map(|key| new.get(key));
        assert_eq!(
            values.each_ref().map(Option::as_deref),
            [has_journal.then_some("old"), None, Some("new")]
        );
        assert_eq!(
            (new.survivors(&keys), old.survivors(&keys), old.get("other:1").is_some()),
            (17, 0, true)
        );
    }
}
