//! Clients that keep two copies of each item, so that the loss of one server costs them nothing.

use ketama_warm::{NEW, OLD, Options};

use super::{down, patient};
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::simulation::Simulation;

/// Both servers are replaced.
fn pool() -> Simulation {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![2, 3]], 60, 60);
    simulation.keep_two_copies();
    simulation
}

#[test]
fn a_new_server_that_is_flushed_after_the_switch_costs_no_second_copy() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    let pid = simulation.follow_past_switch();
    simulation.inject(Fault::Flush, 2, 0);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn nor_does_one_that_has_evicted_items_and_restarts() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    simulation.send(2, "set other 0 0 1\r\nx");
    simulation.world().servers[2].memcached.evict(b"other".into());
    let pid = simulation.follow_past_switch();
    simulation.restart(2);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn nor_does_one_that_restarts_between_two_runs() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    let pid = simulation.follow_past_switch();
    simulation.stop(pid);
    simulation.restart(2);
    simulation.finish(patient(), None, &[]);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn a_flush_under_both_rings_costs_a_second_copy_only_if_the_old_ring_then_deletes_the_key() {
    for (members, flushed) in [([vec![0, 1], vec![2, 3]], 2), ([vec![0, 1, 2], vec![1, 2]], 1)] {
        let mut simulation = Simulation::new(1, members, 60, 60);
        simulation.keep_two_copies();
        let keys = simulation.moved_keys();
        let (deleted, kept) = keys.split_at(keys.len() / 2);
        let pid = simulation.follow(patient());
        simulation.operations = vec![Read];
        simulation.switch(0, NEW);
        simulation.each(NEW, &keys, Write);
        simulation.run_for(1000);
        simulation.inject(Fault::Flush, flushed, 0);
        simulation.run_for(3000);
        simulation.each(OLD, deleted, Delete);
        simulation.switch_and_finish(pid);
        assert_eq!([deleted, kept].map(|keys| simulation.hits(NEW, keys)), [0, kept.len()]);
    }
}

#[test]
fn a_delete_reaches_the_second_copy_without_waiting_for_the_logs() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    simulation.follow(patient());
    simulation.each(OLD, &keys, Delete);
    simulation.run_for(100);
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

#[test]
fn a_run_that_is_killed_between_a_keys_two_deletes_leaves_no_stale_copy() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    let pid = simulation.follow(patient());
    simulation.run_for(3000);
    // The copies are then later than the last checkpoint.
    simulation.each(OLD, &keys, Write);
    simulation.run_for(200);
    simulation.inject(Fault::Cut, simulation.homes(NEW, keys[0])[1], 2000);
    simulation.request(OLD, keys[0], Delete);
    simulation.run_for(1900);
    simulation.kill(pid);
    simulation.operations = vec![Read];
    simulation.run_for(500);
    simulation.follow(patient());
    assert_eq!(simulation.peek(NEW, keys[0]), None);
}

#[test]
fn a_flush_costs_no_second_copy_that_the_old_ring_wrote_while_we_were_cut_off() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    let homes = simulation.homes(OLD, keys[0]);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.inject(Fault::Cut, homes[1], 3000);
    simulation.run_for(1500);
    simulation.request(NEW, keys[0], Write);
    simulation.run_for(100);
    simulation.request(OLD, keys[0], Write);
    simulation.run_for(100);
    simulation.inject(Fault::Flush, homes[0], 0);
    simulation.run_for(5000);
    assert_eq!(simulation.peek(OLD, keys[0]), simulation.records[keys[0]].last.value);
}

#[test]
fn a_write_just_before_the_shared_server_restarts_leaves_no_stale_second_copy() {
    for delay in (0..40).step_by(2) {
        let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![1, 2]], 60, 60);
        simulation.keep_two_copies();
        let keys = simulation.moved_keys();
        let pid = simulation.follow(patient());
        simulation.each(NEW, &keys, Write);
        simulation.run_for(500);
        simulation.each(OLD, &keys, Write);
        simulation.run_for(delay);
        simulation.restart(1);
        simulation.finish(patient(), Some(pid), &[]);
    }
}

#[test]
fn a_run_that_stopped_before_it_was_ready_vouches_for_no_item_of_the_old_ring() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![1, 2]], 60, 60);
    simulation.keep_two_copies();
    let keys = simulation.moved_keys();
    let pid = simulation.start(patient(), 0);
    simulation
        .run_until("it has made copies", |it| it.writes_by.get(&pid) >= Some(&(keys.len() as u64)));
    simulation.stop(pid);
    simulation.each(OLD, &keys, Write);
    let pid = simulation.start(patient(), 0);
    simulation.run_until("it has claimed the change", |it| it.phases.contains_key(&pid));
    simulation.stop(pid);
    simulation.restart(1);
    simulation.finish(patient(), None, &[]);
}

#[test]
fn a_store_that_only_the_first_server_refuses_stays_on_the_second() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.inject(Fault::SmallItems, simulation.homes(OLD, keys[3])[0], 0);
    simulation.request(OLD, keys[3], Write);
    simulation.request(OLD, keys[3], WriteKeepingCas);
    simulation.run_for(3000);
    assert_eq!(simulation.hits(OLD, &[keys[3]]), 1);
}

#[test]
fn a_write_of_ours_that_undid_a_delete_leaves_the_second_copy_too_if_the_first_is_evicted() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    simulation.request(OLD, keys[0], Delete);
    simulation.run_for(2000);
    simulation.request(OLD, keys[0], Write);
    simulation.run_for(1);
    simulation.request(NEW, keys[0], Delete);
    simulation.run_for(200);
    simulation.evict(simulation.homes(NEW, keys[0])[0], keys[0]);
    simulation.run_for(4000);
    assert_eq!(simulation.peek(NEW, keys[0]), None);
}

#[test]
fn force_copies_nothing_stale_from_a_server_that_was_left_out() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    simulation.stop_server(1);
    simulation.failed_over[1] = true;
    simulation.copy(down(1, patient()));
    simulation.each(OLD, &keys, Delete);
    simulation.start_server(1, true);
    simulation.failed_over[1] = false;
    simulation.follow(Options { is_forced: true, ..patient() });
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

#[test]
fn a_read_by_hand_refills_no_copy_of_the_old_ring() {
    let mut simulation = pool();
    let keys = simulation.moved_keys();
    let second = simulation.homes(OLD, keys[0])[1];
    simulation.evict(second, keys[0]);
    simulation.follow(patient());
    simulation.send(2, &format!("get k{}", keys[0]));
    simulation.run_for(100);
    simulation.request(OLD, keys[0], Read);
    simulation.run_for(2000);
    assert!(
        simulation.world().servers[second]
            .memcached
            .peek(&simulation.records[keys[0]].key)
            .is_none()
    );
}

#[test]
fn a_flush_costs_no_second_copy_that_a_client_has_written_over_ours() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![2, 3]], 24, 24);
    simulation.keep_two_copies();
    let keys =
        Vec::from_iter((0..24).filter(|&key| simulation.homes(OLD, key)[0] == 0 && key % 4 != 3));
    simulation.inject(Fault::NoWatch, 0, 0);
    simulation.inject(Fault::NoWatch, 1, 0);
    let pid = simulation.follow(patient());
    simulation.pause(pid, 100);
    simulation.each(OLD, &keys, Write);
    simulation.inject(Fault::Flush, 1, 0);
    simulation.run_until("we have filled them", |it| {
        keys.iter().all(|&key| it.world().servers[1].memcached.peek(&it.records[key].key).is_some())
    });
    simulation.run_for(5);
    simulation.pause(pid, 100);
    simulation.each(OLD, &keys, Write);
    simulation.send(1, "delete absent");
    simulation.inject(Fault::Flush, 0, 0);
    simulation.run_for(5000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
}
