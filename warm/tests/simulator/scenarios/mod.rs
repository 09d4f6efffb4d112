//! Named histories, which chance seldom reaches.

mod deploys;
mod faults;
mod habits;
mod look_alikes;
mod never_worse;
mod scopes;
mod second_copies;
mod stalls;

use std::time::Duration;

use ketama_warm::{Mode, NEW, Node, OLD, Options, Part, Reason, Side};

use crate::checker::Exception;
use crate::clients::Operation::{self, Read};
use crate::operator::Operator;
use crate::simulation::{Simulation, options};
use crate::world::Pid;

/// Server 0 is replaced by server 2, and the clients are idle.
fn pool() -> Simulation {
    Simulation::new(1, [vec![0, 1], vec![1, 2]], 60, 40)
}

fn patient() -> Options {
    Options { quiet_for: Duration::from_secs(30), ..options(Mode::Follow) }
}

/// The follower of one of two parts.
fn part(number: u8) -> Options {
    Options { part: Part { number, of: 2 }, ..options(Mode::Follow) }
}

fn down(node: Node, mut command: Options) -> Options {
    command.scope.down.push(format!("s{node:04}"));
    command
}

impl Simulation {
    fn follow(&mut self, command: Options) -> Pid {
        let pid = self.start(command, 0);
        self.run_until("it is ready", |simulation| simulation.is_ready(pid));
        pid
    }

    fn succeed(&mut self, command: Options, machine: usize) -> ketama_warm::Report {
        let pid = self.start(command, machine);
        let (report, notices) = self.wait_for(pid);
        assert!(notices.is_empty(), "{}", self.history(None));
        report
    }

    /// Follows until it is ready, and then interrupts.
    fn copy(&mut self, command: Options) {
        let pid = self.follow(command);
        self.stop(pid);
    }

    fn refusal(&mut self, command: Options, machine: usize) -> ketama_warm::Notice {
        let pid = self.start(command, machine);
        self.wait_for(pid).1.pop().expect("it fails")
    }

    fn stop(&mut self, pid: Pid) {
        self.interrupt(pid);
        self.wait_for(pid);
    }

    /// The keys that move from one server to the other, and that have an item or else none.
    fn between(&self, ends: [Node; 2], has_item: bool) -> Vec<usize> {
        let is_it = |&key: &usize| {
            [OLD, NEW].map(|ring| self.rings.owner(ring, &self.records[key].key)) == ends
                && self.records[key].last.value.is_some() == has_item
        };
        let keys: Vec<usize> = self.moved_keys().into_iter().filter(is_it).collect();
        assert!(keys.len() >= 4);
        keys
    }

    fn each(&mut self, ring: Side, keys: &[usize], operation: Operation) {
        keys.iter().for_each(|&key| self.request(ring, key, operation));
    }

    fn hits(&self, ring: Side, keys: &[usize]) -> usize {
        keys.iter().filter(|&&key| self.peek(ring, key).is_some()).count()
    }

    /// With no stale value, whatever the exception.
    fn assert_right(&mut self, ring: Side) {
        self.moved_keys().into_iter().for_each(|key| self.check(ring, key));
        let has_stale_value =
            self.exceptions.keys().any(|&exception| exception < Exception::Evicted);
        assert!(!has_stale_value, "{:?}\n{}", self.exceptions, self.history(None));
    }

    /// The clients only read from now on, so what is stale stays so.
    fn finish(&mut self, command: Options, pid: Option<Pid>, dead: &[Node]) {
        self.operations = vec![Read];
        let mut operator = Operator::taking_over(command, pid, dead);
        operator.finish(self);
        assert!(!operator.is_too_late);
        self.assert_right(NEW);
    }

    fn restart(&mut self, node: Node) {
        self.stop_server(node);
        self.start_server(node, false);
    }

    /// Follows until the old ring has been out of use for a few seconds.
    fn follow_past_switch(&mut self) -> Pid {
        let pid = self.follow(patient());
        self.operations = vec![Read];
        self.switch_all(NEW);
        self.run_for(8000);
        pid
    }

    fn evict(&mut self, node: Node, key: usize) {
        self.world().servers[node].memcached.evict(self.records[key].key.clone());
        self.records[key].excuse = [Some(Exception::Evicted); 2];
    }

    fn is_gate_open(&mut self) -> bool {
        let pid = self.start(options(Mode::Status), 99);
        self.wait_for(pid).1.is_empty()
    }

    fn warning(&self, pid: Pid, is_it: impl Fn(&Reason) -> bool) -> Option<ketama_warm::Notice> {
        self.warnings(pid).into_iter().find(|notice| is_it(&notice.reason))
    }

    /// All clients switch and read, until the follower has finished.
    fn switch_and_finish(&mut self, pid: Pid) {
        self.operations = vec![Read];
        self.switch_all(NEW);
        assert!(self.wait_for(pid).1.is_empty(), "{}", self.history(None));
    }

    fn item_count(&self) -> usize {
        self.world().servers.iter().map(|server| server.memcached.items.len()).sum()
    }
}
