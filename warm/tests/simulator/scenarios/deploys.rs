//! What follows the deploy command, by its status and the ring that the clients use.

use ketama_warm::{Exit, Mode, NEW, OLD, Options, Reason, Side, Signal, Unexplained, When};

use super::pool;
use crate::clients::Operation::*;
use crate::faults::Fault;
use crate::simulation::{Ending, Simulation, options};
use crate::world::Pid;

impl Simulation {
    fn begin_deploy(&mut self) -> Pid {
        let pid = self.start(options(Mode::Deploy), 0);
        self.run_until("the command runs", |it| it.running_commands().contains(&pid));
        pid
    }

    /// The command puts all clients on each of those rings in turn.
    fn deploy(&mut self, rings: &[Side], status: i32) -> Ending {
        let pid = self.begin_deploy();
        for &ring in rings {
            self.switch_all(ring);
            self.run_for(1500);
        }
        self.end_command(pid, Exit::Code(status));
        self.wait_for(pid)
    }

    fn assert_only_on(&self, ring: Side) {
        assert_eq!(self.misses(ring)[0], 0);
        assert_eq!(self.hits(1 - ring, &self.moved_keys()), 0);
    }
}

#[test]
fn the_change_ends_on_the_ring_that_the_clients_use() {
    for (is_busy, rings, status, kept) in [
        (true, &[NEW][..], 0, NEW),
        (false, &[NEW], 0, NEW),
        (true, &[], 1, OLD),
        (true, &[NEW, OLD], 1, OLD),
        (false, &[], 1, OLD),
        (true, &[NEW], 1, NEW),
    ] {
        let mut simulation = pool();
        simulation.operations.extend(is_busy.then_some(Read));
        let (report, notices) = simulation.deploy(rings, status);
        assert_eq!(report.ended_on, Some(kept));
        assert_eq!(report.command_exit, Some(Exit::Code(status)));
        assert_eq!(notices.is_empty(), status == 0);
        simulation.assert_only_on(kept);
        // The job is run again, and this time it works.
        assert!(simulation.deploy(&[NEW], 0).1.is_empty());
        simulation.assert_only_on(NEW);
    }
}

#[test]
fn a_failure_with_idle_clients_that_had_switched_deletes_nothing() {
    for (when, kept) in [(When::AllOnOldRing, OLD), (When::AllOnNewRing, NEW)] {
        let mut simulation = pool();
        let pid = simulation.begin_deploy();
        simulation.each(NEW, &simulation.moved_keys(), Read);
        simulation.run_for(200);
        simulation.end_command(pid, Exit::Code(1));
        let (report, notices) = simulation.wait_for(pid);
        assert_eq!(report.ended_on, None);
        assert_eq!([OLD, NEW].map(|ring| simulation.misses(ring)[0]), [0, 0]);
        let advice = notices[0].advice.iter().find(|advice| advice.when == when).unwrap();
        simulation.succeed(advice.command.clone(), 0);
        simulation.assert_only_on(kept);
    }
}

#[test]
fn it_keeps_following_while_the_old_ring_outlasts_the_command() {
    for (clients, status) in [([OLD, NEW], 0), ([OLD, NEW], 1), ([OLD, OLD], 0)] {
        let mut simulation = pool();
        simulation.operations = vec![Read];
        let pid = simulation.begin_deploy();
        simulation.clients = clients.into();
        simulation.end_command(pid, Exit::Code(status));
        simulation.run_for(10_000);
        let is_named = |reason: &Reason| matches!(reason, Reason::StillFollowing { clients, .. } if clients[OLD] == ["127.0.0.1"]);
        assert!(simulation.warning(pid, is_named).is_some());
        assert_eq!([OLD, NEW].map(|ring| simulation.misses(ring)[0]), [0, 0]);
        simulation.switch_all(NEW);
        assert_eq!(simulation.wait_for(pid).1.is_empty(), status == 0);
        simulation.assert_only_on(NEW);
    }
}

#[test]
fn the_command_is_not_run_unless_warm_gets_ready() {
    let mut simulation = pool();
    simulation.stop_server(2);
    let pid = simulation.start(options(Mode::Deploy), 0);
    assert!(matches!(simulation.wait_for(pid).1[0].reason, Reason::Server { .. }));
    assert!(!simulation.world().processes[pid].has_started_command);
}

#[test]
fn an_abort_refuses_while_a_client_uses_the_new_ring() {
    let mut simulation = pool();
    simulation.copy(options(Mode::Follow));
    simulation.operations = vec![Read];
    simulation.switch(0, NEW);
    let mut notice = simulation.refusal(options(Mode::End(OLD)), 0);
    assert!(matches!(notice.reason, Reason::RingInUse { ring: NEW, are_items_gone: false, .. }));
    assert_eq!(simulation.misses(NEW)[0], 0);
    simulation.switch_all(OLD);
    let abort = notice.advice.remove(0).command;
    for _ in 0..2 {
        simulation.succeed(abort.clone(), 0);
        simulation.assert_only_on(OLD);
    }
}

#[test]
fn force_refuses_while_the_new_ring_is_in_use() {
    let mut simulation = pool();
    simulation.copy(options(Mode::Follow));
    simulation.operations = vec![Read];
    simulation.switch_all(NEW);
    let notice = simulation.refusal(Options { is_forced: true, ..options(Mode::Deploy) }, 0);
    assert!(matches!(notice.reason, Reason::SwitchedUnwarmed { .. }));
    assert_eq!(notice.advice[0].command, options(Mode::Deploy));
    assert!(simulation.deploy(&[], 0).1.is_empty());
    simulation.assert_only_on(NEW);
}

#[test]
fn a_failure_after_the_finish_advises_only_another_try() {
    let mut simulation = pool();
    simulation.deploy(&[NEW], 0);
    let (_, notices) = simulation.deploy(&[], 1);
    assert_eq!(notices[0].reason, Reason::CommandFailedAlone { exit: Exit::Code(1) });
    assert!(notices[0].advice.iter().all(|advice| advice.command == options(Mode::Deploy)));
}

#[test]
fn a_success_that_put_the_clients_on_a_third_ring_deletes_nothing() {
    let mut simulation = Simulation::new(1, [vec![0, 1, 2], vec![0, 1, 2, 3]], 60, 60);
    let pid = simulation.begin_deploy();
    for key in 0..60 {
        simulation.send(3, &format!("get k{key}"));
    }
    simulation.run_for(200);
    simulation.end_command(pid, Exit::Code(0));
    let (report, notices) = simulation.wait_for(pid);
    assert!(
        matches!(&notices[0].reason, Reason::WrongRing { clients, .. } if clients == &["127.0.0.1"])
    );
    assert_eq!((report.ended_on, simulation.misses(OLD)[0]), (None, 0));
}

#[test]
fn a_rollback_with_a_flush_does_not_count_as_finished() {
    let mut simulation = pool();
    simulation.deploy(&[NEW], 0);
    // The flush leaves no moved key on an old server, and leaves the new server's stale.
    for node in [0, 1] {
        simulation.send(node, "flush_all");
    }
    simulation.run_for(1100);
    assert!(!simulation.is_gate_open());
    let mut notice = simulation.refusal(options(Mode::Deploy), 0);
    assert_eq!(notice.reason, Reason::OldServersEmptied);
    assert_eq!(notice.advice[0].when, When::AllOnOldRing);
    let pid = simulation.start(notice.advice.remove(0).command, 0);
    simulation.run_until("the command runs", |it| it.running_commands().contains(&pid));
    assert_eq!(simulation.hits(NEW, &simulation.moved_keys()), 0);
}

#[test]
fn an_old_server_that_is_emptied_after_the_finish_takes_one_command() {
    let mut simulation = pool();
    simulation.deploy(&[NEW], 0);
    simulation.restart(0);
    simulation.restart(1);
    let finish = simulation.refusal(options(Mode::Deploy), 0).advice.remove(1);
    assert_eq!(finish.when, When::AllOnNewRing);
    simulation.succeed(finish.command, 0);
    assert!(simulation.deploy(&[], 0).0.was_finished);
}

#[test]
fn a_pool_that_was_replaced_whole_stays_finished() {
    let mut simulation = Simulation::new(1, [vec![0], vec![1]], 60, 40);
    simulation.deploy(&[NEW], 0);
    assert!(simulation.deploy(&[], 0).0.was_finished);
}

#[test]
fn what_clients_of_the_old_ring_do_during_a_repeated_command_is_carried() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let (written, deleted) = keys.split_at(keys.len() / 2);
    let (deleted, others) = deleted.split_at(3);
    simulation.deploy(&[NEW], 0);
    // The clients go back with no warming, and are idle until the command runs.
    simulation.operations.clear();
    simulation.switch_all(OLD);
    let pid = simulation.begin_deploy();
    simulation.each(OLD, written, Write);
    simulation.each(OLD, deleted, Delete);
    simulation.run_for(500);
    simulation.switch_all(NEW);
    simulation.each(NEW, others, Write);
    simulation.end_command(pid, Exit::Code(0));
    assert!(simulation.wait_for(pid).1.is_empty());
    for key in keys.iter().copied().filter(|&key| simulation.peek(NEW, key).is_some()) {
        assert_eq!(simulation.peek(NEW, key), simulation.records[key].last.value);
    }
    assert_eq!(simulation.hits(NEW, others), others.len());
    assert!(simulation.is_gate_open());
}

#[test]
fn so_it_is_when_the_same_run_has_completed_a_finish_that_was_killed() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    let pid = simulation.begin_deploy();
    simulation.end_command(pid, Exit::Code(0));
    simulation.run_until("it finishes", |it| it.phases[&pid] == "finishing");
    simulation.kill(pid);
    let pid = simulation.begin_deploy();
    simulation.each(OLD, &keys, Delete);
    simulation.run_for(500);
    simulation.end_command(pid, Exit::Code(0));
    assert!(simulation.wait_for(pid).1.is_empty());
    assert_eq!(simulation.hits(NEW, &keys), 0);
}

#[test]
fn a_read_by_the_old_ring_during_a_repeated_command_costs_the_new_ring_nothing() {
    let mut simulation = pool();
    let keys = simulation.between([0, 2], true);
    simulation.deploy(&[NEW], 0);
    simulation.operations = vec![Read, Write];
    let pid = simulation.begin_deploy();
    simulation.each(OLD, &keys, Read);
    simulation.run_for(500);
    simulation.end_command(pid, Exit::Code(0));
    assert!(simulation.wait_for(pid).1.is_empty());
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
}

/// Server 0 has left the pool, and the new ring has an item for each key that it returns.
fn finished_change(command: &Options) -> (Simulation, Vec<usize>) {
    let mut simulation = Simulation::new(1, [vec![0, 1], vec![1, 2]], 120, 120);
    let keys = simulation.between([1, 2], true);
    let pid = simulation.follow(command.clone());
    simulation.end_command(pid, Exit::Code(0));
    simulation.wait_for(pid);
    assert_eq!(simulation.hits(NEW, &keys), keys.len());
    (simulation, keys)
}

impl Simulation {
    fn has_last_value(&self, key: usize) -> bool {
        self.peek(NEW, key) == self.records[key].last.value
    }

    fn is_stale(&self, key: usize) -> bool {
        self.peek(NEW, key).is_some() && !self.has_last_value(key)
    }
}

#[test]
fn a_delete_just_before_a_repeated_command_ends_is_carried() {
    let (mut simulation, keys) = finished_change(&options(Mode::Deploy));
    let pid = simulation.begin_deploy();
    simulation.inject(Fault::SilentLog, 1, 300);
    simulation.request(OLD, keys[0], Delete);
    simulation.end_command(pid, Exit::Code(0));
    assert!(simulation.wait_for(pid).1.is_empty());
    assert!(simulation.has_last_value(keys[0]));
}

#[test]
fn a_repeated_command_that_may_have_missed_a_request_carries_the_others_and_fails() {
    for cause in ["an earlier request", "a gap"] {
        let (mut simulation, keys) = finished_change(&options(Mode::Deploy));
        let (unheard, written, deleted, untouched) = (keys[0], keys[1], keys[2], &keys[3..]);
        let pid = simulation.start(options(Mode::Deploy), 0);
        simulation.run_for(1000);
        if cause == "an earlier request" {
            simulation.request(OLD, unheard, Write);
        }
        simulation.run_until("the command runs", |it| it.running_commands().contains(&pid));
        if cause == "a gap" {
            simulation.inject(Fault::SkippedLines, 1, 100);
            simulation.request(OLD, unheard, Write);
            simulation.run_for(1000);
        }
        simulation.request(OLD, written, Write);
        simulation.request(OLD, deleted, Delete);
        simulation.end_command(pid, Exit::Code(0));
        let mut notice = simulation.wait_for(pid).1.pop().expect(cause);
        assert!(matches!(notice.reason, Reason::LateClients { .. }), "{cause}: {notice:?}");
        assert!(!keys.iter().any(|&key| simulation.is_stale(key)), "{cause}");
        simulation.succeed(notice.advice.remove(0).command, 0);
        assert_eq!(simulation.hits(NEW, untouched), untouched.len(), "{cause}");
        assert!(simulation.is_gate_open(), "{cause}");
    }
}

#[test]
fn among_another_applications_items_a_late_write_is_left_for_finish() {
    let mut command = options(Mode::Deploy);
    command.scope.unexplained = Some(Unexplained::Leave);
    let (mut simulation, keys) = finished_change(&command);
    let pid = simulation.start(command, 0);
    simulation.run_until("the command runs", |it| it.running_commands().contains(&pid));
    simulation.request(OLD, keys[0], Write);
    simulation.end_command(pid, Exit::Code(0));
    let mut notice = simulation.wait_for(pid).1.remove(0);
    assert!(matches!(notice.reason, Reason::LateClients { .. }));
    simulation.succeed(notice.advice.remove(0).command, 0);
    assert!(!simulation.is_stale(keys[0]));
    assert_eq!(simulation.hits(NEW, &keys[1..]), keys.len() - 1);
}

#[test]
fn a_late_write_is_not_forgotten_when_a_removed_server_is_off() {
    for is_stopped_by_command in [false, true] {
        let (mut simulation, keys) = finished_change(&options(Mode::Deploy));
        let from_removed = simulation.between([0, 2], true);
        if !is_stopped_by_command {
            simulation.stop_server(0);
        }
        let pid = simulation.begin_deploy();
        simulation.request(OLD, keys[0], Write);
        if is_stopped_by_command {
            simulation.stop_server(0);
        }
        simulation.end_command(pid, Exit::Code(0));
        let mut notice = simulation.wait_for(pid).1.remove(0);
        assert!(matches!(notice.reason, Reason::LateClients { .. }), "{notice:?}");
        let mut notice = simulation.refusal(notice.advice.remove(0).command, 0);
        assert_eq!(notice.advice[0].when, When::ServerIsDead);
        simulation.failed_over[0] = true;
        simulation.succeed(notice.advice.remove(0).command, 0);
        assert!(!simulation.is_stale(keys[0]));
        assert_eq!(simulation.hits(NEW, &from_removed), from_removed.len());
        assert!(simulation.is_gate_open());
    }
}

#[test]
fn a_repeated_command_that_succeeds_though_interrupted_still_tells_of_a_late_client() {
    let (mut simulation, keys) = finished_change(&options(Mode::Deploy));
    let pid = simulation.begin_deploy();
    simulation.request(OLD, keys[0], Write);
    simulation.world().processes[pid].signal = Some(Signal::Interrupt);
    simulation.run_for(200);
    simulation.end_command(pid, Exit::Code(0));
    let mut notice = simulation.wait_for(pid).1.pop().expect("it fails");
    simulation.succeed(notice.advice.remove(0).command, 0);
    assert!(!simulation.is_stale(keys[0]));
}

#[test]
fn a_client_that_is_heard_during_the_second_listing_has_not_switched() {
    let (mut simulation, keys) = finished_change(&options(Mode::Deploy));
    let pid = simulation.begin_deploy();
    simulation.request(OLD, keys[0], Read);
    simulation.inject(Fault::BusyCrawler, 1, 5000);
    simulation.end_command(pid, Exit::Code(0));
    simulation.run_for(3500);
    simulation.request(OLD, keys[0], Read);
    let notice = simulation.wait_for(pid).1.pop().expect("it fails");
    assert!(matches!(notice.reason, Reason::RingInUse { ring: OLD, .. }));
}
