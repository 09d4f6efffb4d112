//! What follows the deploy command, by its status and the ring that the clients use.

use ketama_warm::{Exit, Mode, NEW, OLD, Options, Reason, Side, When};

use super::pool;
use crate::clients::Operation::*;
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
