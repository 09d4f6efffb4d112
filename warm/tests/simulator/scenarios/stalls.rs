//! Time passes where `warm` does not expect it: it stalls or is suspended, or a server is late.

use std::time::Duration;

use ketama_warm::{Mode, NEW, OLD, Options};

use super::{patient, pool};
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::memcached::EPOCH;
use crate::simulation::{Simulation, options};
use crate::world::{Millis, Pid};

/// The new ring reads copies of that age, just after a delete on their server and as the trouble begins.
fn assert_no_copy_is_lost(age: Millis, trouble: impl Fn(&mut Simulation, Pid)) {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], false);
    let pid = simulation.follow(patient());
    simulation.run_for(2000);
    simulation.each(OLD, &keys, Write);
    simulation.run_for(age);
    simulation.request(NEW, keys[0], Delete);
    trouble(&mut simulation, pid);
    simulation.run_for(2);
    simulation.each(NEW, &keys[1..], Read);
    simulation.run_for(3000);
    assert_eq!(simulation.hits(NEW, &keys), keys.len() - 1);
}

#[test]
fn a_read_during_a_stall_costs_no_copy() {
    for age in [100, 5000] {
        assert_no_copy_is_lost(age, Simulation::stall);
    }
}

#[test]
fn nor_does_one_after_the_servers_clock_was_set() {
    for seconds in [-3600, 3600] {
        assert_no_copy_is_lost(5000, |simulation, _| {
            simulation.world().servers[2].memcached.clock_step = Some((EPOCH, seconds));
        });
    }
}

#[test]
fn a_suspended_run_has_no_write_left_to_send_when_it_goes_on() {
    for wait in 0..20 {
        let mut simulation = pool();
        let key = simulation.between([0, 2], false)[0];
        let pid = simulation.follow(patient());
        simulation.request(OLD, key, Write);
        simulation.run_for(wait);
        simulation.suspend(pid, 40_000);
        simulation.run_for(8000);
        let successor = simulation.follow(options(Mode::Follow));
        simulation.switch_and_finish(successor);
        simulation.request(NEW, key, Delete);
        simulation.wait_for(pid);
        simulation.run_for(100);
        assert_eq!(simulation.peek(NEW, key), None, "after {wait} ms");
    }
}

#[test]
fn a_listing_that_is_cut_twice_is_not_whole_if_warm_stalled_before_its_first_line() {
    let mut simulation = pool();
    simulation.inject(Fault::ListingCut, 0, 7);
    let pid = simulation.start(patient(), 0);
    let is_asked_again = |simulation: &Simulation| {
        let world = simulation.world();
        world.servers[0].memcached.was_listing_cut && world.is_on_its_way(0, "lru_crawler".into())
    };
    simulation.run_until("it lists again", is_asked_again);
    simulation.world().servers[0].memcached.was_listing_cut = false;
    simulation.inject(Fault::ListingCut, 0, 7);
    simulation.pause(pid, 900);
    simulation.run_until("it is ready", |it| it.is_ready(pid));
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn a_late_answer_does_not_shorten_an_originals_lifetime() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.send(0, &format!("touch k{} 100", keys[0]));
    let end = |simulation: &Simulation| {
        simulation.world().servers[0]
            .memcached
            .peek(&simulation.records[keys[0]].key)
            .unwrap()
            .expires
    };
    let first_end = end(&simulation);
    let timeout = Duration::from_secs(10);
    simulation.follow(Options { timeout, ..patient() });
    simulation.each(NEW, &keys, Read);
    simulation.run_for(500);
    simulation.request(OLD, keys[0], Read);
    simulation.inject(Fault::Hang, 2, 4000);
    simulation.run_for(8000);
    assert!(end(&simulation).abs_diff(first_end) <= 2);
}
