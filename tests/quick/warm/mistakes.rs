//! A tired operator's mistakes. Each refusal's advice is followed to the end.

use std::fs;

use super::{
    Client, advised, change, copy, elsewhere, fail, growth, movers, refusal, succeed, warm,
    while_reading, writes,
};
use crate::common::cache::{keys_on, list_of, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::servers::Daemon;
use crate::common::story::{Site, eventually};
use crate::common::text;

#[test]
pub fn live_a_finish_before_the_switch_names_the_client_and_deletes_nothing() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    old.fill("", &keys);
    copy(&site, "old new");
    for arguments in ["old new --finish --dry-run", "old new --finish"] {
        let message = while_reading(&mut old, &moving[..1], || fail(&site, arguments));
        assert!(message.contains("come from 127.0.0.1."), "{message}");
        assert_eq!(old.survivors(&keys), keys.len());
    }
    old.set(&moving[0], "late");
    let before = writes(&pool);
    let dry = succeed(&site, "old new --finish --dry-run");
    assert_eq!(writes(&pool), before);
    let real = while_reading(&mut new, &moving[1..9], || succeed(&site, "old new --finish"));
    for report in [dry, real] {
        assert_eq!([&report["copied"], &report["old_copies_deleted"]], [1, moving.len()]);
    }
    assert_eq!((new.survivors(&keys), new.get(&moving[0]).unwrap()), (599, "late".into()));
}

#[test]
fn live_a_straggler_is_cleared_up_and_a_rollback_with_no_warming_is_noticed() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, late) = (movers(&old, &new, &keys), movers(&old, &new, &numbered("late:", 99)));
    old.fill("", &keys);
    change(&site, "old new");
    old.set(&late[0], "first");
    let message = while_reading(&mut old, &late[..1], || fail(&site, "old new --finish"));
    assert!(message.contains("127.0.0.1"));
    old.set(&late[0], "second");
    let finish = advised(&refusal(&site, "old new --follow", "originals_back"), "all_on_new_ring");
    assert_eq!(succeed(&elsewhere(&site), &finish)["old_copies_deleted"], 1);
    assert_eq!((new.survivors(&keys), old.get(&late[0])), (600, None));
    assert_ne!(new.get(&late[0]).as_deref(), Some("first"));

    // Every client goes back without warming.
    moving.iter().for_each(|key| old.set(key, "after the rollback"));
    assert_eq!(warm(&site, "old new --status").output().unwrap().status.code(), Some(3));
    let again = advised(&refusal(&site, "old new --follow", "originals_back"), "all_on_old_ring");
    copy(&site, &again);
    assert!(moving.iter().all(|key| new.get(key).unwrap() == "after the rollback"));
}

#[test]
fn live_an_operator_on_another_host_is_told_who_began_and_can_finish() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, other) = (movers(&old, &new, &keys), elsewhere(&site));
    old.fill("", &keys);
    Following::start(warm(&site, "old new").env("SUDO_USER", "the-first")).interrupt();
    old.set(&moving[0], "late");
    old.delete(&moving[1]);
    new.set(&moving[2], "new");
    new.delete(&moving[3]);
    let (before, host) = (writes(&pool), fs::read_to_string("/proc/sys/kernel/hostname").unwrap());
    other.write("third", list_of(&pool[..1]));
    let message = refusal(&other, "old third --follow", "other_change")["errors"][0].to_string();
    assert!(message.contains(&format!("begun by the-first on {} at 20", host.trim())), "{message}");
    assert_eq!(writes(&pool), before);
    succeed(&other, "old new --finish");
    let values: Vec<_> = moving[..4].iter().map(|key| new.get(key)).collect();
    assert_eq!(values, [Some("late".into()), None, Some("new".into()), None]);
    succeed(&site, "old new --finish");
    assert_eq!(new.survivors(&keys), 596);
}

#[test]
fn live_of_two_runs_at_once_one_goes_on() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    let runs =
        [(); 2].map(|()| Following::around(&mut warm(&site, "old new --quiet-for 1"), "true"));
    let mut reasons = runs.map(|mut run| run.wait_for_the_end(pause).0["reason"].to_string());
    reasons.sort();
    // On a slow machine the second may find the change finished.
    assert!(["null", "\"already_running\"", "\"replaced\""].contains(&reasons[0].as_str()));
    assert_eq!(reasons[1], "null");
    new.assert_servers_hold_exactly(&pool, &keys);
}

#[test]
fn two_files_alone_write_nothing_and_show_what_to_run() {
    let output = warm(&Site::new(), "old new").output().unwrap();
    let said = text(&output.stderr);
    assert_eq!(output.status.code(), Some(2));
    assert!(
        said.contains("ketama warm old new --follow") && said.contains("ketama warm old new -- ./")
    );
}

#[test]
fn live_a_change_after_an_unwarmed_switch_is_refused() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, old, mut new) = growth(&pool);
    let moving = movers(&old, &new, &keys);
    let key = &moving[0];
    old.fill("", &keys);
    new.set(key, "new");
    assert!(
        while_reading(&mut new, &moving, || fail(&site, "old new --follow"))
            .contains("already, from 127.0.0.1")
    );
    assert_eq!(new.get(key).unwrap(), "new");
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
    for (grows, is_killed) in [(true, false), (false, false), (false, true)] {
        let (pool, site, keys) = (start_pool(3), Site::new(), numbered("key:", 3000));
        site.write("old", list_of(&pool[..if grows { 2 } else { 3 }]));
        site.write("new", list_of(&pool[..if grows { 3 } else { 2 }]));
        let [mut old, mut new] = ["old", "new"].map(|file| Client::new(&site, file));
        let in_use = movers(&old, &new, &numbered("late:", 200));
        old.fill("", &keys);
        let mut following = Following::spawn(&mut warm(&site, "old new --rate 300 --quiet-for 1"));
        let touched = switch_during_the_copying(&pool, &old, &mut new);
        following.warning("switched_early", pause);
        if is_killed {
            eventually("its markers tell of the switch", || {
                crate::common::command::report(&mut warm(&site, "old new --status"))["switched"]
                    == true
            });
            drop(following);
            following = Following::spawn(&mut warm(&site, "old new --quiet-for 1"));
        }
        while_reading(&mut new, &in_use, || following.wait_for_the_finish(pause));
        assert_eq!((new.survivors(&touched), old.survivors(&movers(&old, &new, &keys))), (0, 0));
    }
}

#[test]
fn live_force_refuses_under_the_new_ring_and_its_advice_keeps_their_writes() {
    for next in ["--follow", "--finish"] {
        let (pool, keys) = (start_pool(3), numbered("key:", 600));
        let (site, mut old, mut new) = growth(&pool);
        let moving = movers(&old, &new, &keys);
        old.fill("", &keys);
        Following::start(&mut warm(&site, "old new --force")).interrupt();
        new.set(&moving[0], "new");
        new.delete(&moving[1]);
        old.set(&moving[2], "old");
        let report = while_reading(&mut new, &moving[3..], || {
            refusal(&site, "old new --follow --quiet-for 1 --force", "switched_unwarmed")
        });
        old.hang_up();
        if next == "--follow" {
            let mut following = Following::spawn(&mut warm(&site, &advised(&report, "always")));
            while_reading(&mut new, &moving[3..], || following.wait_for_the_finish(pause));
        } else {
            succeed(&site, "old new --force --finish");
        }
        let values: Vec<_> = moving[..3].iter().map(|key| new.get(key)).collect();
        assert_eq!(values, [Some("new".into()), None, Some("old".into())]);
        assert_eq!(new.survivors(&keys), 597);
    }
}
