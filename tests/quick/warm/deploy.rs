//! How the deploy command is run. `tests/system/deploys.rs` has what follows from its status.

use std::fs::Permissions;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use super::{Client, advised, change, growth, movers, refusal, shell, succeed, warm, writes};
use crate::common::cache::{Connection, keys_on, list_of, numbered, start_pool};
use crate::common::command::failure;
use crate::common::following::{Following, pause};
use crate::common::story::{Site, eventually};
use crate::common::{output, text};

#[test]
fn live_it_has_standard_input_and_output_and_gets_its_words_as_given() {
    let (pool, keys) = (start_pool(3), numbered("key:", 300));
    let (site, old, new) = growth(&pool);
    old.fill("", &keys);
    // The second time, the change is finished already.
    for _ in 0..2 {
        let mut command = warm(&site, "old new --quiet-for 1 -- sh -c");
        command.args([r#"cat; printf %s "$0""#, "$HOME; *"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(b"typed ").unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), text(&output.stdout)),
            (Some(0), "typed $HOME; *".into())
        );
        assert!(text(&output.stderr).contains("The change is finished."));
        new.assert_servers_hold_exactly(&pool, &keys);
    }
    let (report, status) =
        Following::around(&mut warm(&site, "old new"), "exit 7").wait_for_the_end(pause);
    assert_eq!((status, &report["command_status"]), (1, &7.into()));
}

#[test]
fn live_what_the_old_ring_changes_while_it_is_run_again_is_not_stale_afterwards() {
    let (pool, keys) = (start_pool(3), numbered("key:", 300));
    let (site, mut old, mut new) = growth(&pool);
    let moved = movers(&old, &new, &keys);
    old.fill("", &keys);
    change(&site, "old new");
    let script = "until [ -e switched ]; do sleep 0.05; done";
    let mut following = Following::around(&mut warm(&site, "old new"), script);
    following.wait_for("command_started", pause);
    moved[..10].iter().for_each(|key| old.delete(key));
    moved[10..20].iter().for_each(|key| old.set(key, "late"));
    site.write("switched", "");
    assert_eq!(following.wait_for_the_finish(pause)["listed"], keys.len() + 10);
    assert!(moved[..10].iter().all(|key| new.get(key).is_none()));
    assert_eq!(new.survivors(&keys), keys.len() - 20);
    assert_eq!(old.survivors(&moved), 0);
}

#[test]
fn live_one_that_cannot_be_found_is_reported_before_anything_is_copied() {
    let pool = start_pool(2);
    let (site, old, _) = growth(&pool);
    old.fill("", &numbered("key:", 100));
    site.write("not-executable", "");
    let before = writes(&pool);
    for program in ["./missing", "no-such-program", "./not-executable"] {
        let output = warm(&site, "old new --").arg(program).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(text(&output.stderr).contains("cannot be found"));
    }
    for (script, cause) in
        [("#!/bin/sh\r\n", "Windows"), ("true\n", "#!/bin/sh"), ("#!/no/sh\n", "/no/sh")]
    {
        site.write("script", script);
        std::fs::set_permissions(site.path("script"), Permissions::from_mode(0o755)).unwrap();
        assert!(failure(&mut warm(&site, "old new -- ./script")).contains(cause));
    }
    assert_eq!(writes(&pool), before);
}

#[test]
fn live_a_prefix_that_explains_every_item_is_advised_and_no_deletion() {
    let (pool, keys) = (start_pool(3), numbered("", 600));
    let (site, old, _) = growth(&pool);
    old.fill("app:", &keys);
    let report = refusal(&site, "old new --dry-run", "wrong_placement");
    assert_eq!(report["failures"][0]["advice"].as_array().unwrap().len(), 1);
    assert_eq!(advised(&report, "always"), "old new --dry-run --key-prefix app:");
    succeed(&site, &advised(&report, "always"));
}

#[test]
fn live_signals_reach_it_and_warm_follows_until_it_has_ended() {
    for (signal, name) in [(libc::SIGINT, "INT"), (libc::SIGTERM, "TERM"), (libc::SIGHUP, "HUP")] {
        let (pool, keys) = (start_pool(2), numbered("key:", 100));
        let (site, mut old, new) = growth(&pool);
        let key = &movers(&old, &new, &keys)[0];
        old.fill("", &keys);
        let script = format!(
            "trap ': >signalled' {name}; : >started; until test -e may-end; do sleep 0.02; done; exit 5"
        );
        let mut command = warm(&site, "old new --quiet-for 1");
        // The tests may themselves run with the signal ignored, which `warm` respects.
        let restore = move || {
            unsafe { libc::signal(signal, libc::SIG_DFL) };
            Ok(())
        };
        unsafe { std::os::unix::process::CommandExt::pre_exec(&mut command, restore) };
        let mut following = Following::around(&mut command, &script);
        eventually("it runs", || site.path("started").exists());
        following.signal(signal);
        eventually("it gets the signal", || site.path("signalled").exists());
        old.set(key, "later");
        let mut copy = Connection::to(&pool[1].address);
        eventually("the write is carried", || copy.get(key).unwrap() == "later");
        site.write("may-end", "");
        let (report, status) = following.wait_for_the_end(pause);
        assert_eq!((status, &report["command_status"]), (1, &5.into()));
        assert_eq!(old.survivors(&keys), keys.len() - 1);
    }
}

#[test]
fn live_it_is_run_again_after_a_kill() {
    let (pool, keys) = (start_pool(3), numbered("key:", 300));
    let (site, mut old, mut new) = growth(&pool);
    let key = &movers(&old, &new, &keys)[0];
    old.fill("", &keys);
    let mut following = Following::around(&mut warm(&site, "old new"), "kill -9 $PPID");
    following.wait_for("command_started", pause);
    eventually("it is dead", || {
        warm(&site, "old new --status").output().unwrap().status.code() == Some(3)
    });
    old.set(key, "later");
    change(&site, "old new");
    assert_eq!((new.survivors(&keys), new.get(key).unwrap()), (299, "later".into()));
}

#[test]
fn live_it_nests_and_reads_the_clients_own_lists() {
    let (site, pool, keys) = (Site::new(), start_pool(3), numbered("key:", 300));
    for (name, servers) in [("old", &pool[..2]), ("new", &pool[..])] {
        let addresses = Vec::from_iter(servers.iter().map(|server| server.address.as_str()));
        site.write(&format!("{name}.list"), addresses.join("\n"));
        site.write(
            &format!("{name}.dalli"),
            site.ketama(&format!("import {name}.list --from dalli")),
        );
        site.write(name, list_of(servers));
    }
    Client::new(&site, "old.dalli").fill("", &keys);
    Client::new(&site, "old").fill("sessions/", &keys);
    output(&mut shell(
        &site,
        "ketama warm --from dalli old.list new.list --leave sessions/ --quiet-for 1 -- \
         ketama warm old new --key-prefix sessions/ --quiet-for 1 -- touch deployed",
    ));
    assert!(site.path("deployed").exists());
    let mut sessions = Client::new(&site, "new");
    assert!(keys.iter().all(|id| sessions.to(id).get(&format!("sessions/{id}")).is_some()));
    assert_eq!(Client::new(&site, "new.dalli").survivors(&keys), keys.len());
    assert_eq!(pool.iter().map(|server| keys_on(&server.address).len()).sum::<usize>(), 600);
    let moved = |arguments| site.ketama(arguments).lines().next().unwrap().to_owned();
    assert_eq!(moved("diff --from dalli old.list new.list"), moved("diff old.dalli new.dalli"));
}

/// memcached before 1.6.19 holds a lock while its listing goes unread.
#[test]
fn live_ctrl_z_during_a_listing_hangs_no_client() {
    let options = ["-m", "256", "-o", "hashpower=12,no_hashexpand"];
    let pool = [(); 2].map(|()| {
        crate::common::servers::memcached_with(crate::common::servers::free_address(), &options)
    });
    let (site, mut old, _) = growth(&pool);
    let keys = numbered("a-long-key-that-fills-the-sockets-buffers-sooner:", 150_000);
    old.fill("", &keys);
    let mut server = Connection::to(&pool[0].address);
    let mut command = warm(&site, "old new");
    // A process group of its own is not orphaned, so the signal does stop it.
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    let mut following = Following::spawn(&mut command);
    while server.stat("lru_crawler_running") == 0 && keys_on_new(&pool[1].address) == 0 {}
    following.signal(libc::SIGTSTP);
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", following.id())).unwrap();
    eventually("it has stopped", || state().contains(") T "));
    eventually("the listing has ended", || server.stat("lru_crawler_running") == 0);
    assert_eq!(old.survivors(&keys[..5000]), 5000);
    following.signal(libc::SIGCONT);
    following.wait_for("ready", pause);
}

fn keys_on_new(address: &str) -> u64 {
    Connection::to(address).stat("curr_items")
}
