//! The operator's deploy command, which switches the clients and may fail at any point.

use ketama_warm::{Exit, NEW, OLD, Side};

use crate::simulation::Simulation;
use crate::world::{Millis, Pid};

#[derive(Clone, Copy)]
pub enum Step {
    Switch(usize, Side),
    Hang(Millis),
    Exit(i32),
}

use Step::{Hang, Switch};

pub const SUCCEEDS: &[Step] = &[Switch(0, NEW), Switch(1, NEW), Step::Exit(0)];
const SCRIPTS: [&[Step]; 9] = [
    SUCCEEDS,
    SUCCEEDS,
    SUCCEEDS,
    &[Step::Exit(1)],
    &[Switch(0, NEW), Switch(0, OLD), Switch(1, OLD), Step::Exit(1)],
    &[Switch(0, NEW), Switch(1, NEW), Step::Exit(1)],
    // Someone completes these two rollouts by hand.
    &[Switch(0, NEW), Step::Exit(1), Hang(2500), Switch(1, NEW)],
    &[Switch(0, NEW), Step::Exit(0), Hang(2500), Switch(1, NEW)],
    &[Switch(0, NEW), Hang(5000), Switch(1, NEW), Step::Exit(0)],
];

pub struct Deploy {
    pub pid: Pid,
    steps: &'static [Step],
    next: Millis,
}

impl Deploy {
    pub fn new(pid: Pid, steps: &'static [Step]) -> Self {
        Self { pid, steps, next: 0 }
    }

    pub fn any(simulation: &Simulation, pid: Pid) -> Self {
        Self::new(pid, SCRIPTS[simulation.below(SCRIPTS.len() as u64) as usize])
    }

    pub fn is_over(&self) -> bool {
        self.steps.is_empty()
    }

    /// It goes on if `warm` is killed.
    pub fn act(&mut self, simulation: &mut Simulation) {
        let now = simulation.now();
        if simulation.world().processes[self.pid].command_exit == Some(Exit::Signal(15)) {
            self.steps = &[];
        }
        let Some((&step, rest)) = self.steps.split_first().filter(|_| now >= self.next) else {
            return;
        };
        self.steps = rest;
        self.next = now + simulation.below(1200);
        match step {
            Switch(client, ring) => simulation.switch(client, ring),
            Hang(span) => self.next = now + span,
            Step::Exit(code) => simulation.end_command(self.pid, Exit::Code(code)),
        }
    }
}
