//! Histories in which one thing looks like another in the servers' logs and items.

use ketama_warm::{Exit, Mode, NEW, OLD, Options, Reason, Unexplained};

use super::{down, part, patient, pool};
use crate::clients::Operation::*;
use crate::clients::is_counter;
use crate::faults::Fault;
use crate::random::USUAL;
use crate::simulation::{Simulation, options};

/// With `--unexplained leave`.
fn among_others(mode: Mode) -> Options {
    let mut command = options(mode);
    command.scope.unexplained = Some(Unexplained::Leave);
    command
}

#[test]
fn a_flush_just_after_a_read_is_no_delete() {
    for is_delayed in [false, true] {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        simulation.follow(patient());
        simulation.each(NEW, &keys, Read);
        simulation.run_for(500);
        simulation.each(NEW, &keys, Read);
        match is_delayed {
            // No counter moves when it takes effect.
            true => simulation.world().servers[2].memcached.items.clear(),
            false => simulation.inject(Fault::Flush, 2, 0),
        }
        simulation.knowledge.note_trouble(simulation.now(), simulation.now());
        simulation.run_for(5000);
        assert_eq!(simulation.hits(OLD, &keys), keys.len());
    }
}

#[test]
fn a_flush_is_no_delete_even_if_the_next_heartbeat_puts_the_marker_back_at_once() {
    for delay in (0..1000).step_by(50) {
        let mut simulation = Simulation::new(delay, [vec![0], vec![1]], 4, 4);
        let keys = simulation.moved_keys();
        simulation.world().servers[1].memcached.counters.evictions = 1;
        simulation.follow(patient());
        simulation.each(NEW, &keys, Read);
        simulation.run_for(500 + delay);
        simulation.inject(Fault::SilentLog, 1, 200);
        simulation.each(NEW, &keys, Read);
        simulation.inject(Fault::Flush, 1, 0);
        simulation.run_for(2000);
        assert_eq!(simulation.hits(OLD, &keys), keys.len(), "{delay}");
    }
}

#[test]
fn an_eviction_long_after_a_read_is_no_delete() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.inject(Fault::Cut, 0, 6000);
    simulation.run_for(4000);
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    keys.iter().for_each(|&key| simulation.evict(2, key));
    simulation.run_for(8000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
}

#[test]
fn a_client_that_asks_once_for_another_applications_key_is_still_followed() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(among_others(Mode::Follow));
    let unmoved = (0..40).find(|&key| !simulation.is_moved(key)).unwrap();
    simulation.send_as_client(OLD, 0, &format!("get k{unmoved}"));
    simulation.run_for(500);
    let fresh = simulation.between([0, 2], false);
    simulation.each(OLD, &keys, Delete);
    simulation.each(OLD, &fresh, Write);
    simulation.run_for(1000);
    assert_eq!([&keys, &fresh].map(|keys| simulation.hits(NEW, keys)), [0, fresh.len()]);
}

#[test]
fn an_original_that_is_left_to_another_application_is_not_copied_again_at_the_finish() {
    for seed in 0..40 {
        let mut simulation = Simulation::new(seed, [vec![0, 1], vec![0, 1, 2]], 60, 40);
        let keys = simulation.between([0, 2], true);
        (0..3).for_each(|node| simulation.inject(Fault::NoWatch, node, 0));
        simulation.copy(among_others(Mode::Follow));
        simulation.each(NEW, &keys, Delete);
        simulation.run_for(seed);
        let pid = simulation.start(among_others(Mode::End(NEW)), 0);
        // Each write is a gap, after which its server is listed again.
        while simulation.is_running(pid) {
            simulation.send(seed as usize % 3, "set ketama-warm:other 0 0 1\r\nx");
            simulation.run_for(5);
        }
        assert_eq!(simulation.endings[&pid].0.ended_on, Some(NEW));
        assert_eq!(simulation.hits(NEW, &keys), 0, "{seed}");
    }
}

#[test]
fn an_abort_leaves_an_item_that_another_application_stored_in_a_gap_and_then_read() {
    let mut simulation = pool();
    let key = simulation.between([0, 2], false)[0];
    let unmoved = (0..40).find(|&key| !simulation.is_moved(key)).unwrap();
    simulation.operations = vec![Read];
    let pid = simulation.follow(among_others(Mode::Deploy));
    let theirs = simulation.world().servers[2].memcached.connect();
    simulation.send_by(2, theirs, &format!("get k{unmoved}"));
    simulation.run_for(100);
    simulation.inject(Fault::SkippedLines, 2, 100);
    simulation.send_by(2, theirs, &format!("set k{key} 0 0 1\r\nx"));
    simulation.run_for(5000);
    simulation.send_by(2, theirs, &format!("get k{key}"));
    simulation.run_for(1000);
    simulation.end_command(pid, Exit::Code(1));
    simulation.run_until("it aborts", |it| it.phases[&pid] == "aborted");
    assert_eq!(simulation.hits(NEW, &[key]), 1);
}

#[test]
fn an_abort_takes_no_copy_of_ours_for_another_applications_item() {
    for delay in 0..12 {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        let pid = simulation.follow(among_others(Mode::Deploy));
        simulation.each(NEW, &keys, Read);
        simulation.hang_up(NEW);
        simulation.operations = vec![Read];
        simulation.end_command(pid, Exit::Code(1));
        simulation.run_until("it aborts", |it| it.phases[&pid] == "aborting");
        simulation.run_for(delay);
        simulation.each(OLD, &keys, Delete);
        simulation.wait_for(pid);
        assert_eq!(simulation.hits(NEW, &keys), 0, "{delay}");
    }
}

#[test]
fn a_value_that_is_stored_again_between_our_two_reads_is_not_overwritten_by_an_earlier_one() {
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed, [vec![0], vec![1]], 4, 4);
        simulation.follow(patient());
        simulation.each(NEW, &simulation.moved_keys(), Read);
        simulation.inject(Fault::Delay, 1, 200);
        simulation.run_for(500);
        simulation.request(OLD, 0, Read);
        simulation.run_for(seed % 16);
        simulation.request(OLD, 0, Write);
        simulation.request(NEW, 0, WriteAgain);
        simulation.run_for(2000);
        simulation.assert_right(NEW);
    }
}

#[test]
fn a_delayed_flush_of_a_server_that_evicts_is_no_delete() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.inject(Fault::DelayedFlush, 2, 6000);
    simulation.run_for(1000);
    simulation.evict(2, keys[0]);
    simulation.run_for(1500);
    simulation.each(OLD, &keys, Write);
    simulation.run_for(1000);
    simulation.request(NEW, keys[0], Delete);
    simulation.run_for(8000);
    assert_eq!(simulation.hits(OLD, &keys[1..]), keys.len() - 1);
}

#[test]
fn a_copy_that_is_made_before_a_flush_is_noticed_can_still_be_deleted() {
    let mut simulation = pool();
    let key = simulation.between([0, 2], false)[0];
    simulation.follow(patient());
    simulation.run_for(3500);
    simulation.inject(Fault::Flush, 2, 0);
    simulation.request(OLD, key, Write);
    simulation.run_for(1500);
    assert_eq!(simulation.hits(NEW, &[key]), 1);
    simulation.request(NEW, key, Delete);
    simulation.operations = vec![Read];
    simulation.run_for(3000);
    assert_eq!(simulation.peek(NEW, key), None);
}

#[test]
fn the_wait_for_one_changes_line_does_not_count_for_the_next_change() {
    for delay in (0..2000).step_by(20) {
        let mut simulation = Simulation::new(1, [vec![0], vec![1]], 4, 4);
        simulation.follow(patient());
        simulation.each(NEW, &simulation.moved_keys(), Read);
        simulation.inject(Fault::Delay, 0, 2000);
        simulation.run_for(2000);
        simulation.inject(Fault::Renumbering, 1, 0);
        simulation.request(OLD, 0, Read);
        simulation.run_for(delay);
        simulation.inject(Fault::SilentLog, 1, 60);
        simulation.request(NEW, 0, Delete);
        simulation.run_for(1500);
        assert_eq!(simulation.peek(NEW, 0), None, "{delay}");
    }
}

#[test]
fn a_refill_never_brings_back_an_evicted_key_that_was_deleted() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    for (&key, operation) in keys.iter().zip([Read, Delete]) {
        simulation.evict(0, key);
        simulation.request(OLD, key, operation);
        for _ in 0..300 {
            simulation.run_for(10);
            assert!(operation == Read || simulation.peek(OLD, key).is_none());
        }
    }
    assert_eq!([0, 1].map(|place| simulation.hits(OLD, &[keys[place]])), [1, 0]);
}

#[test]
fn a_write_of_ours_that_undid_a_delete_goes_even_after_a_touch() {
    let mut simulation = pool();
    let key = simulation.between([0, 2], false)[0];
    simulation.follow(patient());
    simulation.each(NEW, &simulation.between([0, 2], true), Read);
    simulation.run_for(500);
    simulation.request(NEW, key, Write);
    simulation.run_for(1);
    simulation.request(OLD, key, Delete);
    simulation.run_for(30);
    simulation.request(NEW, key, Touch);
    simulation.run_for(3000);
    assert_eq!([OLD, NEW].map(|ring| simulation.peek(ring, key)), [None, None]);
}

#[test]
fn a_delete_that_crosses_our_write_is_still_noticed_on_the_sixth_day() {
    let mut simulation = pool();
    let key = simulation.between([0, 2], false)[0];
    let pid = simulation.start(patient(), 0);
    simulation.run_for(1);
    simulation.pause(pid, 6 * 24 * 3600 * 1000);
    simulation.run_for(6 * 24 * 3600 * 1000);
    simulation.run_until("it is ready", |it| it.is_ready(pid));
    simulation.each(NEW, &simulation.between([0, 2], true), Read);
    simulation.run_for(500);
    simulation.request(OLD, key, Write);
    simulation.run_for(1);
    simulation.request(NEW, key, Delete);
    simulation.run_for(3000);
    assert_eq!(simulation.peek(NEW, key), None);
}

#[test]
fn a_delete_that_overtakes_a_slow_write_of_ours_is_not_undone() {
    let mut simulation = pool();
    let key = simulation.between([0, 2], false)[0];
    simulation.follow(patient());
    simulation.inject(Fault::Delay, 2, 2500);
    simulation.request(OLD, key, Write);
    simulation.run_until("we write it", |it| it.world().is_on_its_way(2, format!("ms k{key} ")));
    simulation.run_for(40);
    simulation.each(NEW, &simulation.between([0, 2], true), Read);
    simulation.request(NEW, key, Delete);
    simulation.run_for(5000);
    assert_eq!(simulation.peek(NEW, key), None);
}

#[test]
fn a_run_that_loses_a_race_names_the_winner_and_not_its_copies() {
    let mut simulation = pool();
    let loser = simulation.start(patient(), 0);
    simulation.run_until("it has read the markers", |it| {
        !it.world().servers[0].memcached.watchers.is_empty()
    });
    simulation.pause(loser, 900);
    simulation.follow(patient());
    assert!(matches!(simulation.wait_for(loser).1[0].reason, Reason::AlreadyRunning { .. }));
}

#[test]
fn a_delete_just_before_a_runs_first_look_is_not_undone() {
    for delay in 0..40 {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        let pid = simulation.follow(patient());
        simulation.each(NEW, &keys, Read);
        simulation.run_for(100);
        simulation.stop(pid);
        let pid = simulation.start(patient(), 0);
        simulation.run_for(2000);
        simulation.each(OLD, &keys, Write);
        simulation.run_for(1);
        simulation.request(NEW, keys[0], Read);
        simulation.run_for(delay);
        simulation.each(NEW, &keys, Delete);
        simulation
            .run_until("it is ready or gives up", |it| it.is_ready(pid) || !it.is_running(pid));
        simulation.run_for(2000);
        assert_eq!(simulation.hits(NEW, &keys), 0, "{delay}");
    }
}

#[test]
fn a_restarted_servers_low_cas_values_are_not_taken_for_settled_items() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(patient());
    simulation.run_for(3000);
    simulation.each(NEW, &keys, Write);
    simulation.run_for(100);
    simulation.kill(pid);
    let pid = simulation.start(patient(), 0);
    simulation.run_for(1000);
    simulation.restart(0);
    simulation.each(OLD, &keys, Write);
    simulation.run_for(5000);
    simulation.stop(pid);
    assert!(
        keys.iter().all(|&key| simulation.peek(OLD, key) == simulation.records[key].last.value)
    );
}

#[test]
fn a_store_that_a_run_hears_is_later_than_an_item_from_before_the_run() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(100);
    simulation.stop(pid);
    simulation.each(OLD, &keys, Write);
    let pid = simulation.start(options(Mode::End(NEW)), 0);
    simulation.run_for(1000);
    simulation.each(NEW, &keys, Write);
    assert_eq!(simulation.wait_for(pid).0.ended_on, Some(NEW));
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
    simulation.assert_right(NEW);
}

#[test]
fn a_barred_counter_that_was_raised_long_ago_costs_no_later_write() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let key = *keys.iter().find(|&&key| is_counter(key)).unwrap();
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.request(NEW, key, Write);
    simulation.request(OLD, key, Write);
    simulation.run_for(500);
    assert_eq!(simulation.peek(NEW, key), None);
    simulation.request(OLD, key, Count);
    simulation.run_for(10_000);
    simulation.request(NEW, key, Write);
    simulation.run_for(2000);
    assert_eq!(simulation.hits(NEW, &[key]), 1);
}

#[test]
fn an_original_that_memcached_moved_in_memory_costs_no_write_after_the_switch() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(patient());
    simulation.inject(Fault::Renumbering, 0, 0);
    let others = simulation.between([0, 1], true);
    for _ in 0..80 {
        simulation.each(NEW, &others, Read);
        simulation.run_for(100);
    }
    simulation.each(NEW, &keys, Write);
    simulation.run_for(2000);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn a_refused_finish_tells_the_next_that_the_old_ring_has_deleted_keys() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow_past_switch();
    simulation.stop(pid);
    let pid = simulation.start(options(Mode::End(NEW)), 0);
    simulation.run_for(1000);
    simulation.each(OLD, &keys, Delete);
    let notice = simulation.wait_for(pid).1.remove(0);
    assert!(matches!(notice.reason, Reason::RingInUse { ring: OLD, .. }));
    simulation.succeed(options(Mode::End(NEW)), 0);
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

/// A log may begin with the last run's connections closing, under the descriptors that are now ours.
#[test]
fn a_live_run_is_not_taken_for_one_that_has_hung_up() {
    for seed in 0..30 {
        let mut simulation = Simulation::new(seed, [vec![0], vec![1]], 10, 10);
        simulation.send(1, "set k0 0 0 8\r\nleftover");
        let command = simulation.refusal(patient(), 0).advice.remove(0).command;
        simulation.run_for(100);
        let pid = simulation.follow(command.clone());
        let notice = simulation.refusal(command, 1);
        assert!(matches!(notice.reason, Reason::AlreadyRunning { .. }), "{notice:?}");
        assert!(simulation.is_running(pid));
    }
}

#[test]
fn keys_that_move_to_a_server_that_is_left_out_show_no_switch() {
    let mut simulation = pool();
    let pid = simulation.follow(patient());
    simulation.run_for(3000);
    simulation.stop_server(2);
    simulation.stop(pid);
    simulation.failed_over[2] = true;
    let unmoved = (0..40).find(|&key| !simulation.is_moved(key)).unwrap();
    simulation.request(OLD, unmoved, Delete);
    simulation.operations = vec![Read];
    simulation.start(down(2, patient()), 0);
    simulation.run_for(5000);
    assert_eq!(simulation.knowledge.switch_seen, None);
}

#[test]
fn the_miss_that_a_store_begins_with_is_no_delete() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let key = *keys.iter().find(|&&key| is_counter(key)).unwrap();
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.evict(2, key);
    simulation.request(NEW, key, Add);
    simulation.request(NEW, simulation.between([0, 2], false)[0], Delete);
    simulation.run_for(3000);
    assert_eq!(simulation.hits(NEW, &[key]), 1);
}

#[test]
fn after_a_rollback_a_server_that_refuses_watch_may_hide_a_second_switch() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.operations = vec![Read];
    simulation.run_for(8000);
    assert!(simulation.knowledge.is_unused(NEW));
    simulation.inject(Fault::NoWatch, 2, 0);
    simulation.run_for(1000);
    assert!(!simulation.knowledge.is_unused(NEW));
}

#[test]
fn an_interrupt_ends_a_run_whose_marker_is_evicted_again_and_again() {
    for seed in 0..20 {
        let mut simulation = Simulation::new(seed, [vec![0], vec![1]], 24, 16);
        simulation.send(0, "flush_all");
        simulation.world().servers[0].memcached.capacity = Some(6);
        let pid = simulation.follow(options(Mode::Follow));
        simulation.switch(0, NEW);
        simulation.pause = 5;
        simulation.operations = USUAL.into();
        simulation.run_for(2000);
        simulation.interrupt(pid);
        simulation.run_for(15_000);
        assert!(!simulation.is_running(pid), "{seed}");
    }
}

#[test]
fn a_part_that_starts_again_by_force_takes_no_switch_from_the_others() {
    let mut simulation = pool();
    simulation.inject(Fault::NoWatch, 1, 0);
    let pids = [1, 2].map(|number| simulation.follow(part(number)));
    simulation.stop(pids[0]);
    let pid = simulation.start(Options { is_forced: true, ..part(1) }, 0);
    simulation
        .run_until("it is copying", |it| it.phases.get(&pid).is_some_and(|it| it == "copying"));
    simulation.run_for(300);
    assert!(!simulation.is_ready(pid) && !simulation.knowledge.switch_seen_by.contains(&pid));
    simulation.run_until("it is ready", |it| it.is_ready(pid));
}

#[test]
fn a_first_run_that_cannot_make_its_copies_says_so() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.inject(Fault::NoWatch, 2, 0);
    simulation.has_switched = true;
    let pid = simulation.start(patient(), 0);
    simulation.run_until("it has copied", |it| it.hits(NEW, &keys) == keys.len());
    simulation.each(NEW, &keys, Delete);
    assert_eq!(simulation.wait_for(pid).1[0].reason, Reason::CopiesMissing);
}
