//! A tired operator's mistakes. Each refusal's advice is followed to the end.

use std::fs;
use std::process::Stdio;

use super::{
    Client, advised, elsewhere, fail, growth, movers, refusal, succeed, warm, while_reading, writes,
};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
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
fn live_a_straggler_is_cleared_up_and_a_retried_first_pass_does_nothing() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, late) = (movers(&old, &new, &keys), movers(&old, &new, &numbered("late:", 99)));
    old.fill("", &keys);
    succeed(&site, "old new");
    succeed(&site, "old new --finish");
    moving.iter().for_each(|key| old.set(key, key));
    old.set(&late[0], "first");
    assert!(
        while_reading(&mut old, &late[0], || fail(&site, "old new --finish")).contains("127.0.0.1")
    );
    old.set(&late[0], "second");
    for site in [&site, &elsewhere(&site)] {
        assert_eq!(succeed(site, "old new")["copied"], 0);
    }
    assert_eq!(succeed(&site, "old new --finish")["old_copies_deleted"], moving.len() + 1);
    assert_eq!((new.survivors(&keys), new.get(&late[0]).unwrap()), (600, "second".into()));
    // Either write may be the later.
    old.set(&moving[0], "from another straggler");
    assert_eq!(succeed(&elsewhere(&site), "old new --finish")["old_copies_deleted"], 1);
    assert_eq!((new.survivors(&keys), new.get(&moving[0])), (599, None));

    // Every client goes back without warming.
    old.fill("", &keys);
    assert!(
        text(&warm(&site, "old new").output().unwrap().stdout).contains("--force begins it afresh")
    );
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
    let message = refusal(&other, "old third", "other_change")["errors"][0].to_string();
    assert!(message.contains(&format!("begun by the-first on {} at 20", host.trim())), "{message}");
    assert_eq!(writes(&pool), before);
    succeed(&other, "old new --finish");
    let values: Vec<_> = moving[..4].iter().map(|key| new.get(key)).collect();
    assert_eq!(values, [None, None, Some("new".into()), None]);
    // The first journal turns up, and says that the originals should be there.
    succeed(&site, "old new --finish");
    assert_eq!(new.survivors(&keys), 596);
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
    assert!(
        outputs[1 - winner].status.success() || text(&outputs[1 - winner].stderr).contains("begun"),
        "{outputs:?}"
    );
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
        while_reading(&mut new, key, || fail(&site, "old new")).contains("already, from 127.0.0.1")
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
        let in_use = movers(&old, &new, &numbered("late:", 50)).remove(0);
        old.fill("", &keys);
        let mut command = warm(&site, "old new --rate 300 --json");
        let mut pass = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let touched = switch_during_the_copying(&pool, &old, &mut new);
        if is_killed {
            eventually("it has heard the switch", || {
                crate::common::command::report(&mut warm(&site, "old new --status"))["switched"]
                    == true
            });
            pass.kill().unwrap();
        }
        let output = pass.wait_with_output().unwrap();
        assert!(is_killed || text(&output.stdout).contains("switched_early"));
        assert_eq!(old.survivors(&keys), keys.len());
        let follow = advised(&refusal(&site, "old new", "switched"), "always");
        let mut following = Following::start(&mut warm(&site, &format!("{follow} --quiet-for 1")));
        assert_eq!(old.survivors(&touched), 0);
        while_reading(&mut new, &in_use, || following.wait_for_the_finish(pause));
        assert_eq!((new.survivors(&touched), old.survivors(&movers(&old, &new, &keys))), (0, 0));
    }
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
        while_reading(&mut new, &moving[3], || {
            refusal(&site, "old new --force", "switched_unwarmed")
        });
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
