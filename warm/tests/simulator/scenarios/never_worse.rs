//! Histories in which `warm` could cost the clients more than not warming would.

use ketama_warm::{Event, Mode, NEW, OLD, Options, Reason, Unexplained, When};

use super::{down, patient, pool};
use crate::clients::Habit;
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::simulation::{Simulation, options};

#[test]
fn a_new_server_that_restarts_under_both_rings_costs_the_old_ring_nothing() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(patient());
    simulation.operations = vec![Read];
    simulation.switch(0, NEW);
    simulation.run_for(2000);
    simulation.restart(2);
    simulation.run_for(8000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
    // The new ring may have deleted those keys unheard, so they have no copies now.
    assert!(!simulation.is_gate_open());
    assert!(simulation.warning(pid, |reason| *reason == Reason::CopiesMissing).is_some());
    simulation.switch_and_finish(pid);
}

#[test]
fn a_read_by_hand_is_no_switch() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(options(Mode::Follow));
    // A monitor asks for the same key again and again.
    for _ in 0..50 {
        simulation.send(2, &format!("get k{}", keys[0]));
        simulation.run_for(100);
    }
    assert!(simulation.is_running(pid));
    simulation.operations = vec![Read];
    simulation.restart(2);
    simulation.run_for(8000);
    assert_eq!([OLD, NEW].map(|ring| simulation.hits(ring, &keys)), [keys.len(); 2]);
}

#[test]
fn an_old_server_that_restarts_after_the_switch_costs_the_new_ring_nothing() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(patient());
    simulation.operations = vec![Read];
    simulation.switch_all(NEW);
    simulation.each(NEW, &keys, Write);
    simulation.run_for(12_000);
    simulation.restart(0);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

#[test]
fn an_old_server_that_is_switched_off_after_the_switch_costs_the_new_ring_nothing() {
    for members in [[vec![0, 1], vec![1, 2]], [vec![0, 1, 2], vec![1, 2]]] {
        let mut simulation = Simulation::new(1, members, 60, 40);
        let keys = simulation.between([0, 2], true);
        let pid = simulation.follow_past_switch();
        simulation.each(NEW, &keys, Write);
        simulation.run_for(3000);
        simulation.stop_server(0);
        simulation.run_for(3000);
        simulation.stop(pid);
        simulation.failed_over[0] = true;
        simulation.succeed(down(0, options(Mode::End(NEW))), 0);
        assert_eq!(simulation.hits(NEW, &keys), keys.len());
        simulation.assert_right(NEW);
    }
}

#[test]
fn clients_that_go_back_to_a_ring_with_a_dead_server_are_heard_on_its_stand_in() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow_past_switch();
    simulation.run_for(3000);
    simulation.stop_server(0);
    simulation.run_for(3000);
    simulation.failed_over[0] = true;
    simulation.each(OLD, &keys, Delete);
    simulation.run_for(2000);
    simulation.stop(pid);
    simulation.succeed(down(0, options(Mode::End(NEW))), 0);
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

#[test]
fn ready_means_that_a_server_that_restarted_between_two_runs_has_its_copies() {
    for is_busy in [false, true] {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        let pid = simulation.follow(patient());
        simulation.kill(pid);
        simulation.restart(2);
        simulation.operations.extend(is_busy.then_some(Read));
        let mut pid = simulation.start(patient(), 0);
        simulation
            .run_until("it is ready or gives up", |it| it.is_ready(pid) || !it.is_running(pid));
        assert_eq!(simulation.is_ready(pid), is_busy);
        if !is_busy {
            let notice = simulation.wait_for(pid).1.remove(0);
            assert_eq!(notice.reason, Reason::CopiesMissing);
            assert_eq!(notice.advice[0].when, When::AllOnOldRing);
            pid = simulation.follow(notice.advice[0].command.clone());
        }
        assert_eq!(simulation.hits(NEW, &keys), keys.len());
        simulation.switch_and_finish(pid);
    }
}

#[test]
fn a_run_that_takes_over_a_rollout_with_no_copies_follows_but_does_not_say_ready() {
    let mut simulation = pool();
    let pid = simulation.follow(patient());
    simulation.operations = vec![Read];
    simulation.switch(0, NEW);
    simulation.run_for(2000);
    simulation.kill(pid);
    simulation.restart(2);
    let pid = simulation.follow(patient());
    let is_ready = |event: &(_, Event)| matches!(event.1, Event::Ready { .. });
    assert!(!simulation.world().processes[pid].events.iter().any(is_ready));
    assert!(!simulation.is_gate_open());
    simulation.switch_and_finish(pid);
}

#[test]
fn keys_that_were_created_between_two_runs_are_copied_before_ready() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1]], 120, 60);
    simulation.copy(patient());
    let late = Vec::from_iter(simulation.moved_keys().into_iter().filter(|&key| key >= 60));
    simulation.each(OLD, &late, Write);
    for node in [0, 1] {
        let is_unmoved = |&key: &usize| simulation.homes(OLD, key)[..] == [node];
        simulation.request(OLD, (0..60).find(is_unmoved).unwrap(), Delete);
    }
    simulation.operations = vec![Read];
    let pid = simulation.follow(patient());
    assert_eq!(simulation.hits(NEW, &late), late.len());
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(NEW, &late), late.len());
}

#[test]
fn an_outage_is_no_finished_switch() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.habit = Habit::Brief;
    let pid = simulation.follow(options(Mode::Follow));
    simulation.clients = vec![OLD, OLD, OLD, OLD, NEW];
    simulation.operations = vec![Read];
    simulation.run_for(5000);
    simulation.operations.clear();
    simulation.request(NEW, keys[0], Read);
    simulation.run_for(10_000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
    simulation.switch_and_finish(pid);
}

#[test]
fn a_worker_that_pauses_with_its_connection_open_holds_the_change_and_is_named() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(options(Mode::Follow));
    simulation.each(OLD, &keys, Read);
    simulation.clients = vec![NEW];
    simulation.operations = vec![Read];
    simulation.run_for(10_000);
    let is_named = |reason: &Reason| matches!(reason, Reason::ConnectionsHeld { ring: OLD, clients } if clients[0].starts_with("127.0.0.1:"));
    assert!(simulation.warning(pid, is_named).is_some());
    simulation.each(OLD, &keys, Delete);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

#[test]
fn each_of_many_paused_workers_holds_the_next_run_too() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.follow(options(Mode::Follow));
    let workers = [(); 50].map(|()| simulation.world().servers[0].memcached.connect());
    for worker in workers {
        simulation.send_by(0, worker, &format!("get k{}", keys[0]));
    }
    simulation.run_for(2000);
    simulation.kill(pid);
    let pid = simulation.follow(options(Mode::Follow));
    let (last, others) = workers.split_last().unwrap();
    others.iter().for_each(|&worker| simulation.world().servers[0].memcached.disconnect(worker));
    simulation.operations = vec![Read];
    simulation.switch_all(NEW);
    simulation.run_for(10_000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
    simulation.world().servers[0].memcached.disconnect(*last);
    simulation.switch_and_finish(pid);
}

#[test]
fn an_attached_client_keeps_its_connections_and_still_ends_its_hold() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![0, 1, 2]], 60, 60);
    simulation.habit = Habit::Attached;
    simulation.operations = vec![Read];
    let pid = simulation.follow(options(Mode::Follow));
    simulation.run_for(3000);
    let connections = simulation.descriptors.clone();
    simulation.switch_and_finish(pid);
    assert!(connections.iter().all(|(to, descriptor)| simulation.descriptors[to] == *descriptor));
}

#[test]
fn a_short_burst_on_the_new_ring_is_enough_to_finish() {
    let mut simulation = pool();
    let pid = simulation.follow(options(Mode::Follow));
    simulation.each(NEW, &simulation.moved_keys(), Read);
    assert_eq!(simulation.wait_for(pid).0.ended_on, Some(NEW));
}

#[test]
fn after_a_rollback_with_no_warming_the_same_command_warms_again_or_refuses() {
    for is_busy in [false, true] {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], true);
        let pid = simulation.follow(options(Mode::Follow));
        simulation.switch_and_finish(pid);
        simulation.operations.retain(|_| is_busy);
        simulation.switch_all(OLD);
        simulation.each(OLD, &keys, Write);
        simulation.run_for(2000);
        assert!(!simulation.is_gate_open());
        let mut command = options(Mode::Follow);
        if !is_busy {
            let mut notice = simulation.refusal(command, 0);
            assert_eq!(notice.reason, Reason::OriginalsBack { items: keys.len() as u64 });
            command = notice.advice.remove(0).command;
        }
        let pid = simulation.follow(command);
        simulation.switch_and_finish(pid);
        assert!(
            keys.iter().all(|&key| simulation.peek(NEW, key) == simulation.records[key].last.value)
        );
    }
}

#[test]
fn another_applications_items_stop_it_and_one_option_leaves_them() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![0, 1, 2]], 300, 300);
    // No prefix picks them out.
    let theirs = |number: usize| format!("k{}", 1000 + number);
    for number in 0..90 {
        simulation.send(number % 3, &format!("set {} 0 0 1\r\nx", theirs(number)));
    }
    let before = simulation.item_count();
    let mut notice = simulation.refusal(options(Mode::Follow), 0);
    assert!(matches!(&notice.reason, Reason::Unexplained(strays) if !strays.examples.is_empty()));
    assert_eq!(simulation.item_count(), before);
    notice.advice.retain(|advice| advice.when == When::ItemsAreForeign);
    let command = notice.advice.remove(0).command;
    assert_eq!(command.scope.unexplained, Some(Unexplained::Leave));
    let pid = simulation.follow(command);
    let claimed = simulation.between([0, 2], true);
    simulation.each(NEW, &claimed, Read);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.hits(OLD, &claimed), 0);
    let world = simulation.world();
    let is_kept =
        |number: usize| world.servers[number % 3].memcached.peek(theirs(number).as_bytes());
    assert!((0..90).all(|number| is_kept(number).is_some()));
}

#[test]
fn weights_that_were_left_out_fail_the_dry_run() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 300, 0);
    for key in 0..300 {
        // The clients give the first server four shares of six.
        let node = if key % 2 == 0 { 0 } else { simulation.homes(OLD, key)[0] };
        simulation.send(node, &format!("set k{key} 0 0 1\r\nx"));
    }
    let notice = simulation.refusal(Options { is_dry: true, ..options(Mode::Follow) }, 0);
    let strays = (0..300).step_by(2).filter(|&key| simulation.homes(OLD, key)[..] != [0]).count();
    assert!(matches!(notice.reason, Reason::Unexplained(found) if found.count == strays as u64));
}

#[test]
fn a_key_that_is_rewritten_on_both_its_old_servers_is_no_switch() {
    for delay in (0..300).step_by(20) {
        let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 100, 100);
        simulation.keep_two_copies();
        let keys = simulation.moved_keys();
        let pid = simulation.start(Options { rate: 200.try_into().ok(), ..patient() }, 0);
        simulation.run_for(500 + delay);
        simulation.each(OLD, &keys[..5], Write);
        simulation.run_until("it is ready", |it| it.is_ready(pid));
        assert_eq!(simulation.knowledge.switch_seen, None);
        assert_eq!([OLD, NEW].map(|ring| simulation.hits(ring, &keys)), [keys.len(); 2]);
    }
}

#[test]
fn a_client_that_gets_the_last_runs_descriptor_on_a_unix_socket_is_a_client() {
    let mut simulation = pool();
    simulation.use_unix_sockets();
    let keys = simulation.between([0, 2], true);
    simulation.hang_up(OLD);
    let pid = simulation.follow(options(Mode::Follow));
    simulation.kill(pid);
    simulation.run_for(100);
    simulation.operations = vec![Read];
    simulation.run_for(500);
    let pid = simulation.follow(options(Mode::Follow));
    simulation.switch(0, NEW);
    simulation.run_for(10_000);
    assert_eq!(simulation.hits(OLD, &keys), keys.len());
    simulation.switch_and_finish(pid);
}

#[test]
fn a_counter_that_both_rings_raise_keeps_its_lifetime() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let key = *keys.iter().find(|&&key| crate::clients::is_counter(key)).unwrap();
    simulation.send(0, &format!("touch k{key} 100"));
    let end = |simulation: &Simulation, node: usize| {
        simulation.world().servers[node]
            .memcached
            .peek(format!("k{key}").as_bytes())
            .unwrap()
            .expires
    };
    let first = end(&simulation, 0);
    simulation.follow(patient());
    simulation.each(NEW, &keys, Read);
    for turn in 0..200 {
        simulation.request(turn % 2, key, Count);
        simulation.run_for(150);
    }
    assert!([0, 2].iter().all(|&node| end(&simulation, node).abs_diff(first) <= 2));
}

/// memcached before 1.6.19 hangs its clients while nobody reads a listing.
#[test]
fn a_suspended_run_leaves_no_listing_unread() {
    let mut simulation = pool();
    simulation.world().servers[0].delay = 50;
    let pid = simulation.start(patient(), 0);
    let listings = |simulation: &Simulation| -> Vec<u64> {
        let world = simulation.world();
        let open = world.connections.iter().filter(|(_, it)| it.is_listing && it.socket.is_some());
        open.map(|(&id, _)| id).collect()
    };
    simulation.run_until("it lists", |it| !listings(it).is_empty());
    let begun = listings(&simulation);
    simulation.suspend(pid, 5000);
    simulation.run_for(10);
    assert!(listings(&simulation).iter().all(|id| !begun.contains(id)));
    simulation.run_until("it is ready", |it| it.is_ready(pid));
    assert_eq!(simulation.misses(NEW)[0], 0);
}

#[test]
fn status_says_no_as_soon_as_the_follower_is_killed() {
    let mut simulation = pool();
    let pid = simulation.follow(patient());
    assert!(simulation.is_gate_open());
    simulation.kill(pid);
    assert!(!simulation.is_gate_open());
}

/// A session handler reads a key on one server, misses, and writes it; an onlooker asks the other.
#[test]
fn a_miss_never_costs_an_item_that_a_client_has_just_written() {
    for (delay, writer) in (0..12).flat_map(|delay| [(delay, OLD), (delay, NEW)]) {
        let mut simulation = pool();
        let key = simulation.between([0, 2], false)[0];
        simulation.follow(patient());
        simulation.each(NEW, &simulation.between([0, 2], true), Read);
        simulation.each(OLD, &simulation.between([0, 2], true), Read);
        simulation.request(writer, key, Write);
        simulation.run_for(delay);
        simulation.request(1 - writer, key, Read);
        simulation.run_for(3000);
        assert_eq!([OLD, NEW].map(|ring| simulation.hits(ring, &[key])), [1, 1], "{delay}");
    }
}

#[test]
fn a_delete_that_misses_still_outdates_the_write_before_it() {
    for (delay, writer) in (0..12).flat_map(|delay| [(delay, OLD), (delay, NEW)]) {
        let mut simulation = pool();
        let key = simulation.between([0, 2], false)[0];
        simulation.follow(patient());
        simulation.each(NEW, &simulation.between([0, 2], true), Read);
        simulation.request(writer, key, Write);
        simulation.run_for(delay);
        simulation.request(1 - writer, key, Delete);
        simulation.run_for(3000);
        assert_eq!(simulation.peek(NEW, key), None, "{delay}");
    }
}

/// The server counts a delete that missed, and the log does not say which of the two misses it was.
#[test]
fn a_miss_that_may_be_a_delete_leaves_the_old_ring_its_own_write() {
    for delay in 0..12 {
        let mut simulation = pool();
        let keys = simulation.between([0, 2], false);
        simulation.follow(patient());
        simulation.each(NEW, &simulation.between([0, 2], true), Read);
        simulation.request(OLD, keys[0], Write);
        simulation.run_for(delay);
        simulation.request(NEW, keys[0], Read);
        simulation.request(NEW, keys[1], Delete);
        simulation.run_for(3000);
        assert_eq!(simulation.hits(OLD, &keys[..1]), 1, "{delay}");
    }
}

#[test]
fn a_flush_of_the_new_server_before_any_switch_is_made_up_for() {
    let mut simulation = pool();
    simulation.operations = vec![Read];
    simulation.follow(patient());
    simulation.inject(Fault::Flush, 2, 0);
    simulation.run_for(8000);
    assert!(simulation.is_gate_open());
    assert_eq!([OLD, NEW].map(|ring| simulation.misses(ring)[0]), [0, 0]);
}

#[test]
fn a_killed_run_is_taken_over_before_its_marker_expires() {
    let mut simulation = pool();
    let pid = simulation.follow(patient());
    simulation.kill(pid);
    let killed = simulation.now();
    simulation.follow(patient());
    // The last run's marker would take 7 seconds to expire.
    assert!(simulation.now() - killed < 3500, "{}", simulation.history(None));
}

#[test]
fn the_first_write_by_the_new_ring_reaches_both_of_the_old_rings_copies() {
    for (place, operation) in (0..12).zip([Write, Write, Delete].into_iter().cycle()) {
        let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 100, 100);
        simulation.keep_two_copies();
        simulation.follow(patient());
        let key = simulation.moved_keys()[place];
        simulation.request(NEW, key, operation);
        simulation.run_for(1000);
        let record = &simulation.records[key];
        for node in simulation.homes(OLD, key) {
            let held = simulation.world().servers[node].memcached.peek(&record.key).cloned();
            assert_eq!(held.map(|item| item.value), record.last.value, "k{key} on s{node}");
        }
    }
}

#[test]
fn a_counter_that_is_raised_only_in_its_second_copy_leaves_no_stale_value() {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![2, 3]], 60, 60);
    simulation.keep_two_copies();
    simulation.follow(patient());
    simulation.each(NEW, &simulation.moved_keys(), Read);
    simulation.run_for(500);
    for key in simulation.moved_keys().into_iter().filter(|&key| crate::clients::is_counter(key)) {
        let owner = simulation.homes(OLD, key)[0];
        simulation.world().servers[owner].memcached.items.remove(&simulation.records[key].key);
        simulation.request(OLD, key, Count);
    }
    simulation.run_for(5000);
    simulation.assert_right(NEW);
}
