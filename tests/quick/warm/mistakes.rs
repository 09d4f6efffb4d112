//! A tired operator's mistakes. Each refusal's advice is followed to the end.

use std::fs;
use std::process::Stdio;

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{Client, fail, growth, movers, succeed, warm, while_reading, writes};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::servers::Daemon;
use crate::common::story::{Site, eventually};
use crate::common::{rows, text, vector};

/// Another host, with the same two files and no journal.
fn elsewhere(site: &Site) -> Site {
    let other = Site::new();
    ["old", "new"].into_iter().for_each(|name| other.write(name, site.read(name)));
    other
}

#[test]
pub fn live_a_finish_before_the_switch_names_the_client_and_deletes_nothing() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    old.fill("", &keys);
    succeed(&site, "old new");
    for arguments in ["old new --finish --dry-run", "old new --finish"] {
        let message = while_reading(&mut old, &moving[0], || fail(&site, arguments));
        assert!(message.contains("come from 127.0.0.1."), "{message}");
        assert_eq!(old.survivors(&keys), keys.len());
    }
    old.set(&moving[0], "late");
    let before = writes(&pool);
    let dry = succeed(&site, "old new --finish --dry-run");
    assert_eq!(writes(&pool), before);
    let real = while_reading(&mut new, &moving[1], || succeed(&site, "old new --finish"));
    for report in [dry, real] {
        assert_eq!([&report["copied"], &report["old_copies_deleted"]], [1, moving.len()]);
    }
    assert_eq!((new.survivors(&keys), new.get(&moving[0]).unwrap()), (599, "late".into()));
}

#[test]
fn live_a_straggler_is_cleared_up_and_a_retried_first_pass_is_refused() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, late) = (movers(&old, &new, &keys), movers(&old, &new, &numbered("late:", 99)));
    old.fill("", &keys);
    succeed(&site, "old new");
    succeed(&site, "old new --finish");
    moving.iter().for_each(|key| old.set(key, "from a straggler"));
    old.set(&late[0], "first");
    assert!(
        while_reading(&mut old, &late[0], || fail(&site, "old new --finish")).contains("127.0.0.1")
    );
    old.set(&late[0], "second");
    for site in [&site, &elsewhere(&site)] {
        assert!(fail(site, "old new").contains("finished already"));
    }
    assert_eq!(succeed(&site, "old new --finish")["old_copies_deleted"], moving.len() + 1);
    assert_eq!((new.survivors(&keys), new.get(&late[0]).unwrap()), (600, "second".into()));
    old.set(&moving[0], "from another straggler");
    assert_eq!(succeed(&elsewhere(&site), "old new --finish")["old_copies_deleted"], 1);
    new.assert_servers_hold_exactly(&pool, &[&keys[..], &late[..1]].concat());

    // Every client goes back without warming.
    old.fill("", &keys);
    assert!(fail(&site, "old new").contains("--force starts afresh"));
    succeed(&site, "old new --force");
    succeed(&site, "old new --finish");
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
fn live_an_operator_without_the_journal_is_told_who_began_and_can_finish() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, other) = (movers(&old, &new, &keys), elsewhere(&site));
    old.fill("", &keys);
    assert!(
        warm(&site, "old new").env("SUDO_USER", "the-first").output().unwrap().status.success()
    );
    old.set(&moving[0], "late");
    old.delete(&moving[1]);
    new.set(&moving[2], "new");
    new.delete(&moving[3]);
    let (before, host) = (writes(&pool), fs::read_to_string("/proc/sys/kernel/hostname").unwrap());
    other.write("third", list_of(&pool[..1]));
    for arguments in ["old new", "old new --finish", "old third"] {
        let message = fail(&other, arguments);
        assert!(
            message.contains(&format!("begun by the-first on {} at 20", host.trim())),
            "{message}"
        );
    }
    assert_eq!(writes(&pool), before);
    succeed(&other, "old new --finish --force");
    let values: Vec<_> = moving[..4].iter().map(|key| new.get(key)).collect();
    assert_eq!(values, [None, None, Some("new".into()), None]);
    // The first journal turns up, and says that the originals should be there.
    succeed(&site, "old new --finish");
    assert_eq!(new.survivors(&keys), 596);
}

#[test]
fn live_a_colleague_who_starts_afresh_takes_the_change_over() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, other) = (movers(&old, &new, &keys), elsewhere(&site));
    old.fill("", &keys);
    succeed(&site, "old new");
    assert!(fail(&other, "old new").contains("under way"));
    succeed(&other, "old new --force");
    moving.iter().for_each(|key| old.set(key, "late"));
    assert!(fail(&site, "old new --finish").contains("Go on with it on that host"));
    succeed(&other, "old new --finish");
    assert!(moving.iter().all(|key| new.get(key).unwrap() == "late"));
}

#[test]
fn live_of_two_first_passes_at_once_one_goes_on() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    let sites = [elsewhere(&site), site];
    let runs = sites.each_ref().map(|site| {
        warm(site, "old new").stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
    });
    let outputs = runs.map(|run| run.wait_with_output().unwrap());
    let winner = outputs.iter().position(|output| output.status.success()).unwrap();
    assert!(text(&outputs[1 - winner].stderr).contains("begun"), "{outputs:?}");
    succeed(&sites[winner], "old new --finish");
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
fn live_a_first_pass_after_an_unwarmed_switch_is_refused() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, mut new) = growth(&pool);
    let key = &movers(&old, &new, &keys)[0];
    old.fill("", &keys);
    new.set(key, "new");
    assert!(
        while_reading(&mut new, key, || fail(&site, "old new"))
            .contains("new ring, from 127.0.0.1")
    );
    assert_eq!(new.get(key).unwrap(), "new");
}

#[test]
fn live_a_journal_that_cannot_be_read_is_an_error() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, mut new) = growth(&pool);
    old.fill("", &keys);
    let journal = std::path::PathBuf::from(succeed(&site, "old new")["journal"].as_str().unwrap());
    let held = fs::File::open(journal.join("lock")).unwrap();
    held.lock().unwrap();
    assert!(fail(&site, "new old").contains("another ketama warm"));
    drop(held);
    let mut bytes = fs::read(journal.join("agreements")).unwrap();
    bytes[500] ^= 1;
    fs::write(journal.join("agreements"), bytes).unwrap();
    assert!(fail(&site, "old new --finish").contains("run --finish --force"));
    fs::write(journal.join("state.json"), "{").unwrap();
    assert!(fail(&site, "old new --finish").contains("run --finish --force"));
    succeed(&site, "old new --finish --force");
    assert_eq!(new.survivors(&keys), 600);
}

#[test]
fn live_anywhere_between_files_with_one_placement_is_a_change() {
    let (pool, keys, site) = (start_pool(3), numbered("key:", 900), Site::new());
    site.write("new", list_of(&pool));
    for (server, part) in pool.iter().zip(keys.chunks(300)) {
        Connection::to(&server.address).fill(part);
    }
    let printed = text(&warm(&site, "new new --anywhere").output().unwrap().stdout);
    assert!(printed.contains("with --finish"), "{printed}");
    keys[..300].iter().for_each(|key| Connection::to(&pool[0].address).set(key, "late"));
    succeed(&site, "new new --finish");
    let mut new = Client::new(&site, "new");
    assert!(keys[..300].iter().all(|key| new.get(key).unwrap() == "late"));
    new.assert_servers_hold_exactly(&pool, &keys);
}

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

/// Starts `warm` slowly, and while it copies, deletes and writes keys by the new ring. The first
/// half of the returned keys were deleted, and the rest written.
fn switch_during_the_copying(pool: &[Daemon], old: &Client, new: &mut Client) -> Vec<String> {
    let moving = movers(old, new, &numbered("key:", 3000));
    let touched: Vec<String> = moving.iter().step_by(4).take(200).cloned().collect();
    let is_copy = |server: &Daemon, key: &String| old.home(key) != server.address;
    eventually("copies arrive", || {
        pool.iter().any(|server| keys_on(&server.address).iter().any(|key| is_copy(server, key)))
    });
    touched[..100].iter().for_each(|key| new.delete(key));
    touched[100..].iter().for_each(|key| new.set(key, "by the new ring"));
    touched
}

#[test]
pub fn live_a_switch_during_the_copying_brings_no_deleted_key_back() {
    for (grows, options, is_killed, next) in [
        (true, " --follow --force", false, "--follow"),
        (true, "", false, "--finish"),
        (false, " --follow", false, "--finish"),
        (false, "", false, "--follow"),
        (true, " --follow", true, "--follow"),
        (false, "", true, "--finish"),
    ] {
        let (pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 3000));
        site.write("old", list_of(&pool[..if grows { 2 } else { 3 }]));
        site.write("new", list_of(&pool[..if grows { 3 } else { 2 }]));
        let [mut old, mut new, mut reader] =
            ["old", "new", "new"].map(|file| Client::new(&site, file));
        let in_use = movers(&old, &new, &numbered("late:", 50)).remove(0);
        old.fill("", &keys);
        let mut command = warm(&site, &format!("old new --rate 400{options}"));
        let mut pass = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let touched = switch_during_the_copying(&pool, &old, &mut new);
        if is_killed {
            let stored = || writes(&pool);
            let before = stored();
            eventually("more copies arrive", || stored() > before + 400);
            pass.kill().and_then(|()| pass.wait()).unwrap();
        } else {
            // A server that is only in the new ring gives an idle client away. Otherwise it must be heard.
            let wait = || pass.wait_with_output().unwrap();
            let output = if grows { wait() } else { while_reading(&mut reader, &in_use, wait) };
            assert!(!output.status.success() && text(&output.stderr).contains("run --finish"));
            assert!(fail(&site, "old new").contains("switched during the last pass"));
        }
        assert_eq!(old.survivors(&keys), keys.len());
        if next == "--follow" {
            let mut following = Following::start(&mut warm(&site, "old new --quiet-for 1"));
            assert_eq!(old.survivors(&touched[100..]), 0);
            while_reading(&mut reader, &in_use, || following.wait_for_the_finish(pause));
        } else {
            succeed(&site, "old new --finish");
            let written = touched[100..]
                .iter()
                .filter(|key| new.get(key).is_some_and(|it| it == "by the new ring"));
            // A kill leaves a batch of 20 in doubt.
            assert!(written.count() >= if is_killed { 80 } else { 100 });
        }
        assert_eq!(new.survivors(&touched), 0, "{grows} {options} {is_killed}");
        assert_eq!(old.survivors(&movers(&old, &new, &keys)), 0);
    }
}

#[test]
fn live_a_repeated_pass_brings_back_no_key_that_was_deleted_by_the_new_ring() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, mut new) = growth(&pool);
    let late = movers(&old, &new, &numbered("late:", 100));
    old.fill("", &keys);
    succeed(&site, "old new");
    old.fill("", &late);
    late.iter().for_each(|key| new.delete(key));
    assert!(fail(&site, "old new").contains("run --finish"));
    succeed(&site, "old new --finish");
    assert_eq!((new.survivors(&keys), new.survivors(&late)), (600, 0));
}

#[test]
fn live_a_health_check_on_the_new_server_stops_the_copying_until_it_is_named() {
    let (pool, keys) = (start_pool(3), numbered("key:", 1500));
    let (site, mut old, mut new) = growth(&pool);
    old.fill("", &keys);
    let run = |options: &str| {
        let mut command = warm(&site, &format!("old new --rate 400{options}"));
        let mut pass = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        while pass.try_wait().unwrap().is_none() {
            Connection::to(&pool[2].address).ask("delete health");
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        pass.wait_with_output().unwrap()
    };
    let refusal = run(" --follow");
    assert!(!refusal.status.success() && text(&refusal.stderr).contains("--force --leave KEY"));
    assert_eq!(old.survivors(&keys), keys.len());
    let pass = run(" --force --leave health");
    assert!(pass.status.success() && text(&pass.stderr).contains("but if a client has switched"));
    succeed(&site, "old new --finish");
    assert_eq!(new.survivors(&keys), keys.len());
}

#[test]
fn live_a_command_with_force_can_be_run_again_like_any_other() {
    for next in ["--follow", "--finish"] {
        let (pool, keys) = (start_pool(3), numbered("key:", 600));
        let (site, mut old, mut new) = growth(&pool);
        let moving = movers(&old, &new, &keys);
        old.fill("", &keys);
        Following::start(&mut warm(&site, "old new --force")).interrupt();
        new.set(&moving[0], "new");
        new.delete(&moving[1]);
        old.set(&moving[2], "old");
        let refusal = while_reading(&mut new, &moving[3], || fail(&site, "old new --force"));
        assert!(refusal.contains("--force would undo"), "{refusal}");
        if next == "--follow" {
            let mut following = Following::start(&mut warm(&site, "old new --force --quiet-for 1"));
            while_reading(&mut new, &moving[3], || following.wait_for_the_finish(pause));
        } else {
            succeed(&site, "old new --force --finish");
        }
        let values: Vec<_> = moving[..3].iter().map(|key| new.get(key)).collect();
        assert_eq!(values, [Some("new".into()), None, Some("old".into())]);
        assert_eq!(new.survivors(&keys), 597);
    }
}

#[test]
fn live_a_repeated_pass_that_is_killed_costs_no_earlier_copy() {
    for is_run_again in [true, false] {
        let (pool, keys) = (start_pool(3), numbered("key:", 900));
        let (site, mut old, mut new) = growth(&pool);
        let moving = movers(&old, &new, &keys);
        old.fill("", &keys);
        succeed(&site, "old new");
        moving.iter().step_by(4).for_each(|key| old.delete(key));
        let mut pass = warm(&site, "old new --rate 100").stderr(Stdio::null()).spawn().unwrap();
        eventually("a delete is carried", || {
            Connection::to(&pool[2].address).stat("delete_hits") > 0
        });
        pass.kill().and_then(|()| pass.wait()).unwrap();
        if is_run_again {
            succeed(&site, "old new");
        }
        new.delete(&moving[1]);
        succeed(&site, "old new --finish");
        assert_eq!(new.survivors(&keys), keys.len() - moving.len().div_ceil(4) - 1);
    }
}
