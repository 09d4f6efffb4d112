//! What a healthy memcached does that could be taken for a fault.

use ketama_warm::{Event, Mode, NEW, OLD, Reason};

use super::{patient, pool};
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::simulation::options;

fn is_loss(reason: &Reason) -> bool {
    matches!(reason, Reason::ServerLost { .. } | Reason::ServerEmptied { .. })
}

#[test]
fn a_busy_crawler_delays_only_the_listing() {
    let mut simulation = pool();
    simulation.inject(Fault::BusyCrawler, 0, 8000);
    let pid = simulation.follow(patient());
    assert!(simulation.now() > 7000);
    assert!(simulation.warning(pid, |it| matches!(it, Reason::CrawlerBusy { .. })).is_some());
    assert!(simulation.warning(pid, is_loss).is_none());
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn a_listing_that_walks_empty_buckets_is_no_silent_server() {
    let mut simulation = pool();
    simulation.world().servers[0].memcached.is_crawling = true;
    let pid = simulation.start(patient(), 0);
    let listing = |simulation: &crate::simulation::Simulation| {
        let world = simulation.world();
        world.connections.iter().find(|(_, it)| it.is_listing && it.node == 0).map(|(&id, _)| id)
    };
    simulation.run_until("it lists", |it| listing(it).is_some());
    let id = listing(&simulation).unwrap();
    simulation.world().connections.get_mut(&id).unwrap().held_until = 10_000;
    simulation.run_until("it is ready", |it| it.is_ready(pid));
    assert!(simulation.now() > 10_000);
    assert!(simulation.warning(pid, is_loss).is_none());
}

#[test]
fn a_flush_that_the_server_refuses_has_emptied_nothing() {
    let mut simulation = pool();
    simulation.world().servers[2].memcached.refuses_flush = true;
    let pid = simulation.follow(patient());
    simulation.inject(Fault::Flush, 2, 0);
    simulation.run_for(4000);
    assert!(simulation.warning(pid, is_loss).is_none());
    assert!(simulation.is_gate_open());
}

#[test]
fn a_refused_store_or_an_invalidation_between_two_runs_is_no_eviction() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.world().servers[0].memcached.evict_oldest();
    simulation.copy(patient());
    simulation.world().servers[0].memcached.has_small_items = true;
    let answer = simulation.send(0, &format!("ms k{} 5\r\nlarge", keys[1])).0;
    assert!(answer.starts_with("SERVER_ERROR"), "{answer}");
    simulation.world().servers[0].memcached.has_small_items = false;
    simulation.send(0, &format!("md k{} I T1", keys[2]));
    simulation.run_for(3000);
    assert_eq!(simulation.hits(OLD, &keys[1..3]), 0);
    simulation.operations = vec![Read];
    simulation.follow(patient());
    assert_eq!(simulation.hits(NEW, &keys[1..3]), 0);
}

#[test]
fn a_server_that_answers_ok_for_hd_is_warmed() {
    let mut simulation = pool();
    simulation.world().servers.iter_mut().for_each(|server| server.memcached.says_ok = true);
    let pid = simulation.follow(options(Mode::Follow));
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn a_delayed_flush_takes_the_copies_that_are_made_in_its_second_too() {
    for (start, evictions) in (0..1000).step_by(250).flat_map(|start| [(start, 0), (start, 1)]) {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        simulation.world().servers[2].memcached.counters.evictions = evictions;
        simulation.run_for(start);
        simulation.operations = vec![Read];
        let pid = simulation.follow(patient());
        simulation.inject(Fault::DelayedFlush, 2, 6000);
        simulation.run_for(2000);
        simulation.world().processes[pid].events.clear();
        simulation.run_for(10_000);
        let mut answers = Vec::new();
        for (_, event) in &simulation.world().processes[pid].events {
            if let Event::Status { traffic, .. } = event {
                answers.push(traffic.ready);
            }
        }
        answers.dedup();
        assert_eq!(answers, [true, false, true], "{start} {evictions}");
        assert_eq!(simulation.hits(NEW, &keys), keys.len());
    }
}
