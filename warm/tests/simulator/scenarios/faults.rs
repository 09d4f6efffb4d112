//! Faults of servers, of the network and of `warm` itself, none of which may leave a stale value.

use std::time::Duration;

use ketama_warm::{Event, Mode, NEW, OLD, Options, Part, Phase, Reason, When};

use super::{down, part, patient, pool};
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::random::USUAL;
use crate::rings::Rings;
use crate::simulation::{Simulation, options};

#[test]
fn a_new_server_takes_writes_while_cut_off_and_restarts() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.inject(Fault::Cut, 2, 4000);
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys, Write);
    simulation.run_for(2000);
    simulation.restart(2);
    simulation.run_for(5000);
    assert_eq!(simulation.hits(NEW, &keys), 0);
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn one_server_hangs_while_another_takes_writes_and_restarts() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.switch_all(NEW);
    simulation.inject(Fault::Hang, 0, 3000);
    simulation.each(NEW, &keys, Write);
    simulation.run_for(500);
    simulation.restart(2);
    simulation.run_for(6000);
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn leftovers_of_a_change_that_was_given_up_stay_dead_when_a_server_is_left_out() {
    for dead in [0, 3] {
        let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 120, 120);
        for members in [vec![1, 2], vec![0, 1]] {
            let mut command = Options { is_forced: true, ..options(Mode::Follow) };
            command.scope.unexplained = Some(ketama_warm::Unexplained::Delete);
            let pid = simulation.start_between(Rings::new([vec![0, 1, 2], members]), command, 5);
            simulation.run_until("it is ready", |it| it.is_ready(pid));
            simulation.stop(pid);
        }
        simulation.each(OLD, &Vec::from_iter(0..120), Write);
        let advice = simulation.refusal(options(Mode::Follow), 0).advice.remove(0);
        let advice = simulation.refusal(advice.command, 0).advice.remove(0);
        assert_eq!(advice.when, When::ItemsAreLeftovers);
        let pid = simulation.follow(advice.command.clone());
        simulation.stop_server(dead);
        simulation.finish(advice.command, Some(pid), &[dead]);
    }
}

#[test]
fn a_server_that_was_left_out_comes_back_with_its_copies() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.stop_server(2);
    simulation.stop(pid);
    simulation.failed_over[2] = true;
    let pid = simulation.follow(down(2, patient()));
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys, Write);
    simulation.run_for(100);
    simulation.start_server(2, true);
    simulation.failed_over[2] = false;
    let notice = simulation.wait_for(pid).1.remove(0);
    assert!(matches!(notice.reason, Reason::ServerBack { .. }));
    simulation.finish(notice.advice[0].command.clone(), None, &[]);
}

#[test]
fn a_dropped_delete_on_a_full_server_does_not_pass_for_an_eviction() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.world().servers[0].memcached.evict_oldest();
    let now = simulation.now();
    simulation.world().servers[0].drops = (now + 1, 1.0);
    simulation.each(OLD, &keys[..3], Delete);
    simulation.run_for(4000);
    simulation.assert_right(NEW);
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn a_delayed_flush_of_a_full_server_is_carried() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.inject(Fault::Full, 0, 0);
    simulation.inject(Fault::DelayedFlush, 0, 3000);
    let pid = simulation.start(patient(), 0);
    simulation.run_for(2000);
    assert!(simulation.hits(NEW, &keys) > 0);
    simulation.run_for(4000);
    assert!(simulation.hits(NEW, &keys) == 0);
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn a_flush_of_many_keys_is_carried_at_full_speed() {
    let mut simulation = Simulation::new(1, [vec![0], vec![1]], 200_000, 200_000);
    simulation.follow(patient());
    simulation.inject(Fault::Flush, 0, 0);
    simulation.run_for(8000);
    assert_eq!(simulation.hits(NEW, &simulation.moved_keys()), 0);
}

#[test]
fn deletes_heard_while_the_new_server_hangs_outlast_an_interrupt() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.world().servers[0].memcached.evict_oldest();
    simulation.inject(Fault::Hang, 2, 5000);
    simulation.each(OLD, &keys, Delete);
    simulation.run_for(500);
    simulation.stop(pid);
    simulation.finish(options(Mode::Follow), None, &[]);
}

#[test]
fn a_silent_log_is_noticed_and_made_up_for() {
    let mut simulation = pool();
    let (pid, keys) = (
        simulation.follow(Options { timeout: Duration::from_secs(5), ..patient() }),
        simulation.between([0, 2], true),
    );
    simulation.inject(Fault::SilentLog, 0, 1_000_000);
    simulation.each(OLD, &keys, Write);
    simulation.run_for(3000);
    assert!(!simulation.is_gate_open());
    simulation.run_for(6000);
    assert!(
        simulation
            .warnings(pid)
            .iter()
            .any(|notice| matches!(notice.reason, Reason::ServerLost { .. }))
    );
    assert!(simulation.is_gate_open() && simulation.hits(NEW, &keys) == keys.len());
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn a_copy_that_arrives_after_its_connection_was_given_up_brings_nothing_back() {
    for (is_killed, has_switched) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut simulation = pool();
        let (mut pid, key) = (simulation.follow(patient()), simulation.between([0, 2], false)[0]);
        if has_switched {
            simulation.each(NEW, &simulation.between([0, 2], true), Read);
        }
        simulation.request(OLD, key, Write);
        simulation.run_until("the copy is sent", |simulation| {
            simulation.world().is_on_its_way(2, format!("ms k{key} "))
        });
        simulation.inject(Fault::HeldRequests, 2, 16_000);
        if is_killed {
            simulation.kill(pid);
            pid = simulation.follow(patient());
        }
        simulation.run_for(3000);
        simulation.request(OLD, key, Delete);
        simulation.run_until("the copy arrives", |it| it.records[key].late_write.is_some());
        simulation.run_for(100);
        assert_eq!([OLD, NEW].map(|ring| simulation.peek(ring, key)), [None, None]);
        simulation.finish(patient(), Some(pid), &[]);
    }
}

#[test]
fn a_new_server_that_dies_before_any_switch_costs_no_original() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.moved_keys());
    simulation.operations = vec![Read];
    let before = simulation.hits(OLD, &keys);
    simulation.stop_server(2);
    simulation.run_for(3000);
    assert!(!simulation.is_gate_open());
    simulation.stop(pid);
    let advice = &simulation.endings[&pid].1[1].advice[0];
    assert_eq!(advice.when, When::ServerIsDead);
    simulation.follow(advice.command.clone());
    assert_eq!(simulation.hits(OLD, &keys), before);
}

#[test]
fn a_flood_of_reads_with_a_distant_server_takes_no_more_memory_as_it_goes_on() {
    let mut simulation = pool();
    let pid = simulation.follow(Options { timeout: Duration::from_secs(10), ..patient() });
    simulation.world().servers[2].delay = 30;
    let mut lags = Vec::new();
    for turn in 0..12_000 {
        let requests: Vec<String> = (0..110)
            .map(|number| format!("get none{turn}-{number}"))
            .filter(|line| simulation.rings.owner(OLD, &line.as_bytes()[4..]) == 0)
            .collect();
        simulation.send(0, &requests.join("\r\n"));
        simulation.run_for(1);
    }
    simulation.run_for(40_000);
    for (_, event) in &simulation.world().processes[pid].events {
        lags.extend(if let Event::Status { traffic, .. } = event {
            Some((traffic.lag_seconds, traffic.ready))
        } else {
            None
        });
    }
    // The marks are bounded, so the time to work them off is: 200,000 at 1,024 for each 68 ms.
    assert!(lags.iter().all(|&(lag, is_ready)| lag < 14.0 && is_ready == (lag < 1.0)), "{lags:?}");
    assert!(lags.iter().any(|lag| !lag.1) && lags.last().unwrap().1, "{lags:?}");
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn a_finish_keeps_what_the_new_ring_wrote_since() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.stop(pid);
    simulation.request(OLD, keys[0], Write);
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys[1..], Write);
    simulation.succeed(Options { is_forced: true, ..options(Mode::End(NEW)) }, 0);
    simulation.assert_right(NEW);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn a_clients_own_cas_value_and_its_tokens_give_no_wrong_value() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.request(OLD, keys[0], WriteKeepingCas);
    simulation.request(OLD, keys[2], Touch);
    assert!(simulation.send(0, &format!("mg k{} R9999 v", keys[2])).0.contains(" W"));
    let pid = simulation.start(options(Mode::Follow), 0);
    simulation.run_for(2000);
    simulation.request(OLD, keys[0], WriteKeepingCas);
    simulation.request(OLD, keys[1], Empty);
    simulation.request(OLD, keys[3], Invalidate);
    simulation.finish(options(Mode::Follow), Some(pid), &[]);
    assert_eq!((simulation.hits(NEW, &keys[..3]), simulation.hits(NEW, &keys[3..4])), (3, 0));
}

#[test]
fn lifetimes_are_carried_both_ways_and_outlive_their_copies() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.request(OLD, keys[0], WriteBriefly);
    simulation.copy(options(Mode::Follow));
    simulation.send(0, &format!("touch k{} 1000", keys[0]));
    simulation.run_for(4000);
    assert_eq!(simulation.peek(NEW, keys[0]), None);
    let pid = simulation.follow(patient());
    simulation.has_switched = true;
    simulation.send(0, &format!("touch k{} 6", keys[1]));
    simulation.send(2, &format!("touch k{} 6", keys[2]));
    simulation.run_for(2000);
    simulation.kill(pid);
    assert_eq!([OLD, NEW].map(|ring| simulation.hits(ring, &keys[..3])), [3, 3]);
    simulation.run_for(7000);
    assert_eq!([OLD, NEW].map(|ring| simulation.hits(ring, &keys[..3])), [1, 1]);
}

#[test]
fn a_killed_follower_stops_counting_as_live_and_any_host_takes_over() {
    let mut simulation = pool();
    assert!(!simulation.is_gate_open());
    let pid = simulation.follow(options(Mode::Follow));
    assert!(simulation.is_gate_open());
    assert!(matches!(
        simulation.refusal(options(Mode::Follow), 7).reason,
        Reason::AlreadyRunning { .. }
    ));
    simulation.kill(pid);
    let (killed, keys) = (simulation.now(), simulation.between([0, 2], true));
    simulation.request(OLD, keys[0], Write);
    while simulation.is_gate_open() {
        simulation.run_for(100);
    }
    assert!(simulation.now() - killed < 10_000);
    let pid = simulation.start(options(Mode::Follow), 7);
    simulation.finish(options(Mode::Follow), Some(pid), &[]);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
    assert!(simulation.is_gate_open() && simulation.succeed(options(Mode::Follow), 8).was_finished);
}

#[test]
fn a_follower_that_was_only_paused_changes_nothing_more() {
    for delay in 0..40 {
        let mut simulation = pool();
        let first = simulation.follow(patient());
        (simulation.operations, simulation.pause, simulation.clients) =
            (USUAL.into(), 3, vec![OLD, NEW]);
        simulation.run_for(100 + delay);
        simulation.pause(first, 12_000);
        let second = simulation.start(patient(), 7);
        simulation.run_for(11_000);
        assert!(simulation.is_ready(second));
        let writes = |simulation: &Simulation| simulation.writes_by.get(&first).copied();
        let before = writes(&simulation);
        assert!(matches!(simulation.wait_for(first).1[0].reason, Reason::Replaced { .. }));
        assert_eq!(writes(&simulation), before);
    }
}

#[test]
fn clients_on_a_third_ring_keep_it_from_finishing() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 60, 60);
    let pid = simulation.follow(options(Mode::Follow));
    simulation.has_switched = true;
    for turn in 0..2000 {
        let key = turn % 60;
        // It agrees with the new ring on the moved keys.
        let node = if simulation.is_moved(key) { 3 } else { key % 3 };
        simulation.send(node, &format!("get k{key}"));
        simulation.run_for(5);
    }
    let is_named = |reason: &Reason| matches!(reason, Reason::WrongRing { clients, .. } if clients == &["127.0.0.1"]);
    assert!(
        simulation.warnings(pid).iter().any(|notice| is_named(&notice.reason))
            && simulation.knowledge.ending.is_none()
    );
    simulation.finish(options(Mode::Follow), Some(pid), &[]);
}

#[test]
fn a_health_check_is_no_third_ring() {
    let mut simulation = pool();
    let pid = simulation.follow(options(Mode::Follow));
    let key = (0..)
        .map(|number| format!("health{number}"))
        .find(|key| [OLD, NEW].map(|ring| simulation.rings.owner(ring, key.as_bytes())) == [1, 1])
        .unwrap();
    (simulation.operations, simulation.clients) = (vec![Read], vec![NEW]);
    for _ in 0..50 {
        (0..3).for_each(|node| drop(simulation.send(node, &format!("get {key}"))));
        simulation.run_for(100);
    }
    assert!(simulation.endings[&pid].1.is_empty());
}

#[test]
fn no_part_deletes_an_original_until_all_are_ready_and_none_hears_the_old_ring() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 200, 200);
    let part = |number: u8, of: u8| Options { part: Part { number, of }, ..options(Mode::Follow) };
    let mut pids = vec![simulation.start(part(1, 3), 1), simulation.start(part(2, 3), 2)];
    simulation.run_for(5000);
    assert_eq!(simulation.refusal(options(Mode::Status), 9).advice[0].command, part(3, 3));
    assert_eq!(simulation.refusal(part(1, 2), 9).reason, Reason::OtherParts { count: 3 });
    pids.push(simulation.start(part(3, 3), 3));
    simulation
        .run_until("all are ready", |simulation| pids.iter().all(|&pid| simulation.is_ready(pid)));
    // Each old server is one part's, and all three list the new one.
    assert_eq!(
        Vec::from_iter(simulation.world().servers.iter().map(|it| it.memcached.listings)),
        [1, 1, 1, 3]
    );
    assert!(simulation.is_gate_open());
    (simulation.operations, simulation.clients) = (vec![Read], vec![NEW]);
    let straggler = simulation.between([2, 3], true)[0];
    for _ in 0..20 {
        simulation.request(OLD, straggler, Read);
        simulation.run_for(300);
    }
    assert!(simulation.knowledge.ending.is_none());
    simulation.hang_up(OLD);
    assert!(pids.into_iter().all(|pid| simulation.wait_for(pid).1.is_empty()));
    assert_eq!((simulation.misses(NEW)[0], simulation.hits(OLD, &simulation.moved_keys())), (0, 0));
    let pid = simulation.start(options(Mode::Status), 99);
    assert_eq!(simulation.wait_for(pid).0.status.unwrap().stage, Some(Phase::Ended(NEW)));
}

#[test]
fn a_hung_server_delays_only_its_own_keys() {
    let mut simulation = pool();
    simulation.follow(Options { timeout: Duration::from_secs(10), ..patient() });
    let [hung, others] = [[0, 1], [0, 2]].map(|ends| simulation.between(ends, true));
    simulation.inject(Fault::Hang, 1, 5000);
    simulation.each(OLD, &hung, Write);
    simulation.run_for(2000);
    simulation.each(OLD, &others, Write);
    simulation.run_for(30);
    assert!(others.iter().all(|&key| simulation.peek(NEW, key) == simulation.peek(OLD, key)));
}

#[test]
fn a_password_goes_only_to_a_server_that_asks_for_it() {
    for (given, fault) in [
        (None, Some(ketama_warm::Fault::NeedsPassword)),
        (Some("u wrong"), Some(ketama_warm::Fault::WrongPassword)),
        (Some("u secret"), None),
    ] {
        let mut simulation = pool();
        simulation.world().servers[2].memcached.password = Some("u secret".into());
        let pid = simulation.start(Options { is_dry: true, ..options(Mode::Follow) }, 0);
        simulation.world().processes[pid].password = given.map(String::from);
        let reason = simulation.wait_for(pid).1.pop().map(|notice| notice.reason);
        assert_eq!(reason, fault.map(|fault| Reason::Server { server: "s0002".into(), fault }));
        let world = simulation.world();
        let stored = world
            .servers
            .iter()
            .flat_map(|server| server.memcached.items.values().map(|item| item.value.clone()));
        let mut kept = stored;
        assert!(kept.all(|bytes| !String::from_utf8_lossy(&bytes).contains("secret")));
    }
}

#[test]
fn a_thousand_servers_five_milliseconds_away() {
    let mut simulation =
        Simulation::new(1, [Vec::from_iter(0..900), Vec::from_iter(0..1000)], 100_000, 100_000);
    simulation
        .world()
        .servers
        .iter_mut()
        .enumerate()
        .for_each(|(node, server)| server.delay = 2 + node as u64 % 2);
    (simulation.operations, simulation.pause, simulation.spacing) = (USUAL.into(), 1, 500);
    let command = Options {
        timeout: Duration::from_secs(10),
        probe_interval: Duration::from_millis(32),
        ..options(Mode::Follow)
    };
    let pid = simulation.follow(command);
    println!("ready after {} ms", simulation.now());
    simulation.switch_all(NEW);
    assert!(simulation.wait_for(pid).1.is_empty() && simulation.now() < 20_000);
    println!("finished after {} ms", simulation.now());
    simulation.assert_right(NEW);
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn a_follower_can_be_run_again_after_its_finish_and_a_removed_server_switched_off() {
    let (mut simulation, command) = (pool(), options(Mode::Follow));
    simulation.finish(command.clone(), None, &[]);
    simulation.operations.clear();
    assert!(simulation.succeed(command, 3).was_finished);
    simulation.stop_server(0);
    assert!(simulation.succeed(options(Mode::End(NEW)), 3).was_finished);
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn it_is_not_ready_while_a_flush_is_being_carried() {
    let mut simulation = pool();
    let pid = simulation.follow(Options { rate: 2.try_into().ok(), ..patient() });
    simulation.inject(Fault::Flush, 0, 0);
    simulation.run_for(4000);
    assert!(simulation.hits(NEW, &simulation.moved_keys()) > 0 && !simulation.is_gate_open());
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn the_late_line_of_an_earlier_copy_does_not_hide_a_delete_before_a_fill() {
    for seed in 0..400 {
        let mut simulation = Simulation::new(seed, [vec![0], vec![1]], 1, 1);
        simulation.follow(patient());
        simulation.request(OLD, 0, Write);
        simulation.run_until("it is carried", |simulation| {
            simulation.peek(NEW, 0) == simulation.peek(OLD, 0)
        });
        simulation.request(OLD, 0, Read);
        simulation.run_for(seed % 3);
        simulation.request(NEW, 0, Delete);
        simulation.run_for(100);
        assert_eq!([OLD, NEW].map(|ring| simulation.peek(ring, 0)), [None, None], "seed {seed}");
    }
}

#[test]
fn a_request_of_the_last_run_that_is_logged_late_is_no_switch() {
    for (seed, hang) in (0..40).flat_map(|seed| (1500..1510).map(move |hang| (seed, hang))) {
        let mut simulation = Simulation::new(seed, [vec![0], vec![1]], 8, 8);
        let first = simulation.start(Options { rate: 10.try_into().ok(), ..patient() }, 0);
        simulation.run_until("it asks for a key", |simulation| {
            simulation.world().is_on_its_way(1, "ms k".into())
        });
        simulation.inject(Fault::Hang, 1, hang);
        simulation.wait_for(first);
        let second = simulation.follow(patient());
        assert!(simulation.knowledge.switch_seen.is_none(), "{}", simulation.history(None));
        simulation.kill(second);
    }
}

#[test]
fn an_interrupt_finds_an_invalidation_on_a_server_that_refuses_watch() {
    let mut simulation = pool();
    let (pid, keys) = (simulation.follow(patient()), simulation.between([0, 2], true));
    simulation.request(NEW, keys[0], Read);
    simulation.run_for(100);
    simulation.inject(Fault::NoWatch, 2, 0);
    simulation.run_for(5000);
    simulation.each(NEW, &keys, Invalidate);
    simulation.stop(pid);
    assert_eq!(simulation.hits(OLD, &keys), 0);
}

#[test]
fn a_parts_finish_does_not_wait_for_a_follower_that_cannot_hear() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1]], 60, 60);
    simulation.inject(Fault::NoWatch, 2, 0);
    let part = |number: u8, mode: Mode| Options { part: Part { number, of: 2 }, ..options(mode) };
    let pids = [1, 2].map(|number| simulation.start(part(number, Mode::Follow), number.into()));
    simulation.run_until("both are ready", |it| pids.iter().all(|&pid| it.is_ready(pid)));
    simulation.stop(pids[1]);
    let reason = simulation.refusal(part(2, Mode::End(NEW)), 2).reason;
    assert_eq!(reason, Reason::PartsMissing { parts: vec![1] });
}

#[test]
fn a_run_that_was_taken_for_dead_and_writes_again_keeps_the_change() {
    let mut simulation = pool();
    let first = simulation.follow(patient());
    simulation.pause(first, 9000);
    simulation.run_for(8000);
    // It finds the marker lapsed, and waits for a listing before it claims the change.
    simulation.inject(Fault::BusyCrawler, 0, 2000);
    let reason = simulation.refusal(patient(), 7).reason;
    assert!(matches!(reason, Reason::Replaced { .. }) && simulation.is_running(first));
    simulation.finish(patient(), Some(first), &[]);
}

#[test]
fn a_part_says_so_when_it_waits_for_one_whose_markers_are_gone() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1]], 60, 60);
    let pids = [1, 2].map(|number| simulation.start(part(number), number.into()));
    simulation.run_until("both are ready", |it| pids.iter().all(|&pid| it.is_ready(pid)));
    simulation.kill(pids[1]);
    for server in &mut simulation.world().servers {
        server.memcached.items.retain(|key, _| !key.ends_with(b":2"));
    }
    (simulation.operations, simulation.clients) = (vec![Read], vec![NEW]);
    simulation.run_for(10_000);
    let warning = simulation.warnings(pids[0]).pop().unwrap();
    assert_eq!(warning.reason, Reason::PartsMissing { parts: vec![2] });
    simulation.succeed(warning.advice[0].command.clone(), 2);
    assert!(simulation.wait_for(pids[0]).1.is_empty());
}

#[test]
fn a_switch_that_is_noticed_late_undoes_the_copies_to_a_restarted_server() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let slow = Options { rate: std::num::NonZeroU32::new(10), ..patient() };
    let first = simulation.start(slow.clone(), 0);
    simulation.run_until("it copies", |it| it.hits(NEW, &keys) > 0);
    simulation.stop_server(2);
    simulation.wait_for(first);
    simulation.start_server(2, false);
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys[..2], Delete);
    let second = simulation.start(slow, 0);
    simulation.run_until("it copies a deleted key", |it| it.hits(NEW, &keys[..2]) > 0);
    simulation.each(NEW, &keys[3..], Read);
    simulation.finish(patient(), Some(second), &[]);
}

#[test]
fn a_finish_that_cannot_hear_still_carries_a_delete_from_its_last_seconds() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.copy(options(Mode::Follow));
    simulation.inject(Fault::NoWatch, 0, 0);
    let pid = simulation.start(options(Mode::End(NEW)), 0);
    simulation.run_for(900);
    simulation.each(OLD, &keys[..2], Delete);
    assert!(simulation.wait_for(pid).1.is_empty());
    assert_eq!(simulation.hits(NEW, &keys[..2]), 0);
}

#[test]
fn a_copy_that_is_renumbered_during_a_finish_is_no_clients_write() {
    for delay in (10..60).step_by(3) {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        simulation.copy(options(Mode::Follow));
        simulation.each(OLD, &keys[..2], Delete);
        simulation.switch_all(NEW);
        let pid = simulation.start(options(Mode::End(NEW)), 7);
        simulation.run_for(delay);
        simulation.inject(Fault::Renumbering, 2, 0);
        assert!(simulation.wait_for(pid).1.is_empty());
        assert_eq!(simulation.hits(NEW, &keys[..2]), 0, "{delay}");
    }
}

#[test]
fn a_copy_that_is_too_large_is_no_clients_switch() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.inject(Fault::SmallItems, 2, 0);
    for _ in 0..2 {
        simulation.each(OLD, &keys.repeat(10), Write);
        simulation.copy(patient());
    }
    simulation.follow(patient());
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
}

#[test]
fn a_stand_ins_item_does_not_outlive_a_write_to_the_server_that_has_returned() {
    let mut simulation = pool();
    let keys = simulation.between([0, 1], true);
    simulation.stop_server(0);
    simulation.failed_over[0] = true;
    simulation.copy(down(0, options(Mode::Follow)));
    simulation.each(OLD, &keys, Write);
    simulation.start_server(0, false);
    simulation.failed_over[0] = false;
    simulation.each(OLD, &keys, Write);
    simulation.switch_all(NEW);
    simulation.succeed(options(Mode::End(NEW)), 0);
    simulation.assert_right(NEW);
}

#[test]
fn a_run_that_ends_while_it_clears_still_tells_which_server_it_left_out() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.stop_server(0);
    simulation.failed_over[0] = true;
    let pid = simulation.start(down(0, patient()), 0);
    simulation.run_until("it claims the change", |it| {
        it.world().servers[1].memcached.items.keys().any(|key| key.starts_with(b"ketama-warm:"))
    });
    simulation.kill(pid);
    simulation.each(OLD, &keys, Write);
    simulation.start_server(0, true);
    simulation.failed_over[0] = false;
    simulation.finish(options(Mode::Follow), None, &[]);
}

#[test]
fn a_rewrite_between_the_two_reads_of_one_look_is_not_taken_for_the_earlier_write() {
    let mut simulation = pool();
    let (pid, key) = (simulation.follow(patient()), simulation.between([0, 2], true)[0]);
    simulation.request(NEW, key, Read);
    simulation.run_for(500);
    simulation.inject(Fault::HeldRequests, 0, 600);
    // The old ring's client writes back the value that it still reads.
    for (ring, operation) in [(NEW, Read), (NEW, Write), (OLD, WriteAgain)] {
        simulation.request(ring, key, operation);
        simulation.run_for(150);
    }
    simulation.run_for(1000);
    [OLD, NEW].into_iter().for_each(|ring| simulation.assert_right(ring));
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn counters_that_two_rings_raised_unheard_are_not_taken_to_agree() {
    let mut simulation = pool();
    let is_counter = |&key: &usize| simulation.peek(OLD, key).unwrap()[0].is_ascii_digit();
    let key = simulation.between([0, 2], true).into_iter().find(is_counter).unwrap();
    let pid = simulation.follow(patient());
    [0, 2].into_iter().for_each(|node| simulation.inject(Fault::Cut, node, 4000));
    simulation.run_for(2500);
    [OLD, NEW].into_iter().for_each(|ring| simulation.request(ring, key, Count));
    assert!(simulation.records[key].last.is_lost_update);
    simulation.run_for(4000);
    simulation.switch_all(NEW);
    simulation.finish(patient(), Some(pid), &[]);
}

#[test]
fn a_run_whose_markers_were_flushed_is_no_client_to_its_successor() {
    for delay in (0..400).step_by(13) {
        let mut simulation = pool();
        simulation.follow(patient());
        simulation.operations = vec![Read, Write];
        simulation.pause = 2;
        simulation.run_for(500 + delay);
        (0..3).for_each(|node| simulation.inject(Fault::Flush, node, 0));
        let pid = simulation.start(patient(), 1);
        simulation.run_for(3000);
        let mut notices = simulation.endings.get(&pid).into_iter().flat_map(|ending| &ending.1);
        assert!(!notices.any(|it| matches!(it.reason, Reason::SwitchedUnwarmed { .. })), "{delay}");
        assert_eq!(simulation.knowledge.switch_seen, None, "{}", simulation.history(None));
    }
}

#[test]
fn a_part_that_begins_again_after_losing_its_markers_is_not_hidden_by_their_memory() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![0, 1, 2]], 60, 60);
    let first = simulation.start(part(1), 1);
    for _ in 0..4 {
        let pid = simulation.start(part(2), 2);
        simulation.run_until("it is ready", |it| it.is_ready(pid));
        simulation.run_for(1000);
        simulation.stop(pid);
    }
    simulation.run_for(1000);
    for server in &mut simulation.world().servers {
        server.memcached.items.retain(|key, _| !key.ends_with(b":2"));
    }
    let advice = simulation.refusal(part(2), 3).advice.remove(0);
    let second = simulation.start(advice.command, 3);
    simulation.run_until("it is ready", |it| it.is_ready(second));
    (simulation.operations, simulation.clients) = (vec![Read], vec![NEW]);
    for pid in [second, first] {
        assert!(simulation.wait_for(pid).1.is_empty());
    }
}

#[test]
fn a_finish_without_a_dead_new_server_leaves_no_original_that_it_had_outdated() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![0, 1, 2]], 60, 60);
    let keys = simulation.moved_keys();
    simulation.copy(patient());
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys, Write);
    simulation.stop_server(2);
    simulation.failed_over[2] = true;
    simulation.succeed(down(2, options(Mode::End(NEW))), 0);
    assert_eq!(simulation.hits(NEW, &keys), 0);
}
