//! What `warm` tells of a change: `--status`, progress, and the reasons that it gives.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Client, copy, elsewhere, growth, movers, refusal, shell, warm, while_reading, writes};
use crate::common::cache::{list_of, numbered, start_pool};
use crate::common::command::report;
use crate::common::following::{Following, pause};
use crate::common::story::{Site, eventually};
use crate::common::{project, text};

pub fn gate(site: &Site) -> i32 {
    warm(site, "old new --status").output().unwrap().status.code().unwrap()
}

#[test]
fn live_status_is_the_gate_and_another_host_takes_over_from_a_killed_follower() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, mut new) = growth(&pool);
    let (moving, other) = (movers(&old, &new, &keys), elsewhere(&site));
    old.fill("", &keys);
    let before = writes(&pool);
    assert_eq!((gate(&other), writes(&pool)), (3, before));
    let following = Following::start(warm(&site, "old new").env("SUDO_USER", "the-first"));
    let status = || report(&mut warm(&other, "old new --status"));
    let mut seen = Value::Null;
    while_reading(&mut old, &moving[1..9], || {
        eventually("it names the client", || {
            seen = status();
            seen["ready"] == true && seen["old_ring_clients"][0] == "127.0.0.1"
        })
    });
    assert_eq!(
        (&seen["stage"], &seen["old_ring_share"], &seen["parts"][0]["user"]),
        (&"following".into(), &1.0.into(), &"the-first".into())
    );
    refusal(&other, "old new --follow", "already_running");
    drop(following);
    old.set(&moving[0], "while nobody followed");
    assert_eq!(gate(&other), 3);
    old.hang_up();
    let mut following = Following::start(&mut warm(&other, "old new --quiet-for 1"));
    while_reading(&mut new, &moving[1..], || following.wait_for_the_finish(pause));
    assert_eq!((new.survivors(&keys), gate(&site)), (599, 0));
    assert_eq!(new.get(&moving[0]).unwrap(), "while nobody followed");
    Following::spawn(&mut warm(&site, "old new")).wait_for_the_finish(pause);
}

#[test]
fn live_a_paused_follower_finds_that_it_was_replaced_and_a_hang_up_is_an_interrupt() {
    let (pool, keys) = (start_pool(3), numbered("key:", 600));
    let (site, mut old, _) = growth(&pool);
    old.fill("", &keys);
    let mut first = Following::start(&mut warm(&site, "old new"));
    first.signal(libc::SIGSTOP);
    let mut second = Following::start(&mut warm(&site, "old new"));
    first.signal(libc::SIGCONT);
    assert_eq!(first.wait_for_the_stop()["reason"], "replaced");
    eventually("the second is still ready", || gate(&site) == 0);
    // The tests may themselves run under nohup, which `warm` respects.
    let is_ignored = unsafe { libc::signal(libc::SIGHUP, libc::SIG_DFL) } == libc::SIG_IGN;
    second.signal(if is_ignored { libc::SIGTERM } else { libc::SIGHUP });
    assert_eq!(
        (&second.wait_for_the_stop()["reason"], gate(&site), old.survivors(&keys)),
        (&"interrupted".into(), 3, 600)
    );
}

#[test]
fn live_progress_is_printed_off_a_terminal() {
    let (pool, keys) = (start_pool(2), numbered("key:", 2000));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    let mut following = Following::spawn(&mut warm(&site, "old new --rate 100"));
    let mut progress = following.wait_for("progress", pause);
    while progress["task"] != "copying" || progress["done"] == 0 {
        progress = following.wait_for("progress", pause);
    }
    assert_eq!(progress["total"], movers(&old, &new, &keys).len());
    assert!(progress["seconds_left"].as_f64().unwrap() > 0.0);
}

#[test]
fn live_stock_clients_given_a_plan_are_named_with_their_dialect_and_the_advice_works() {
    let (pool, site, keys) = (start_pool(4), Site::new(), numbered("key:", 2000));
    for (name, servers) in [("old", &pool[..3]), ("stock", &pool[..])] {
        site.write(name, format!("#ketama dialect=libmemcached-consistent\n{}", list_of(servers)));
    }
    site.write("new", site.ketama(&format!("plan old --add {}", pool[3].address)));
    let (mut old, mut stock) = (Client::new(&site, "old"), Client::new(&site, "stock"));
    old.fill("", &keys);
    let mut following = Following::start(&mut warm(&site, "old new"));
    let warning = following.warning("wrong_ring", || _ = stock.survivors(&keys));
    let status = following.wait_for("status", || _ = stock.survivors(&keys));
    assert!(
        status["wrong_ring_share"].as_f64().unwrap() > 0.0
            && status["wrong_ring_clients"][0] == "127.0.0.1"
    );
    following.interrupt();
    let message = warning["message"].as_str().unwrap();
    assert!(message.contains("stock clients cannot follow"), "{message}");
    let import = message.lines().find(|line| line.contains("ketama import")).unwrap();
    assert!(shell(&site, import).output().unwrap().status.success(), "{import}");
    let kept = old.survivors(&keys);
    copy(&site, "old stock.servers --force --unexplained delete");
    assert_eq!(stock.survivors(&keys), kept);
}

#[test]
fn too_few_open_files_are_refused_before_any_connection() {
    let site = Site::new();
    site.write("old", (1..=40).map(|port| format!("127.0.0.1:{port} 1\n")).collect::<String>());
    let output =
        shell(&site, "ulimit -n 64; ketama warm old old --dry-run --json").output().unwrap();
    assert!(
        text(&output.stdout).contains("too_few_files")
            && text(&output.stderr).contains("need 136 open files, and the limit is 64")
    );
}

#[test]
fn the_manual_lists_every_reason_and_no_other() {
    let read = |path: &str| std::fs::read_to_string(project(path)).unwrap();
    let sentences = read("cli/src/warm/messages.rs") + &read("cli/src/warm/faults.rs");
    let source = sentences
        .split_whitespace()
        .collect::<String>()
        .replace("([\"old_ring_in_use\",", ";(\"old_ring_in_use\",;(")
        .replace("\"][*ring],", "\",")
        + &read("cli/src/commands/warm.rs").replace("reason: ", "=>(");
    let is_name = |name: &&str| name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let starts = ["=>(\"", ";(\"", "=>{(\""];
    let names = starts
        .into_iter()
        .flat_map(|start| source.split(start).skip(1))
        .filter_map(|rest| Some(rest.split_once("\",")?.0));
    let page = read("docs/warm.md");
    let rows = page
        .split_once("## Reasons")
        .unwrap()
        .1
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split(" | ").next());
    let listed: BTreeSet<&str> =
        rows.flat_map(|cell| cell.split('`').step_by(2)).filter(|name| !name.is_empty()).collect();
    assert!(listed.len() > 40);
    assert_eq!(listed, names.filter(is_name).collect());
}
