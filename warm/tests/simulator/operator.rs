//! An operator who carries one change through, and does what each message advises.

use std::collections::BTreeSet;

use ketama_warm::{Mode, NEW, Node, Notice, OLD, Options, Part, Placement, Reason, When};

use crate::faults::Fault::{self, *};
use crate::simulation::{Operation, Simulation, options};
use crate::world::{Millis, Pid};

/// One part of the change.
struct Job {
    command: Options,
    machine: usize,
    pid: Option<Pid>,
    not_before: Millis,
    is_finished: bool,
    /// How often it was run again because a server had been emptied.
    copied_again: u8,
}

pub struct Operator {
    jobs: Vec<Job>,
    /// Runs that were started by mistake, and the last `--status`.
    strays: Vec<Pid>,
    status: Option<Pid>,
    dead: Vec<Node>,
    /// When each stopped server starts again, and whether with its items.
    restarts: Vec<(Millis, Node, bool)>,
    next_switch: Millis,
    may_move_hosts: bool,
    /// The warnings that have been acted on, by run and place.
    heeded: BTreeSet<(Pid, usize)>,
    /// Clients switched before anything was copied, which no advice mends.
    pub is_too_late: bool,
}

/// By one of a follower's warnings.
fn advised(simulation: &Simulation, pid: Pid, when: When) -> Option<Options> {
    let advice = simulation.warnings(pid).into_iter().flat_map(|notice| notice.advice);
    advice.into_iter().find(|advice| advice.when == when).map(|advice| advice.command)
}

impl Operator {
    pub fn new(mode: Mode, parts: u8) -> Self {
        let job = |number: u8| {
            let command = Options { part: Part { number, of: parts }, ..options(mode) };
            Job {
                command,
                machine: number.into(),
                pid: None,
                not_before: 0,
                is_finished: false,
                copied_again: 0,
            }
        };
        Self {
            jobs: (1..=parts).map(job).collect(),
            strays: Vec::new(),
            status: None,
            dead: Vec::new(),
            restarts: Vec::new(),
            next_switch: 0,
            may_move_hosts: true,
            heeded: BTreeSet::new(),
            is_too_late: false,
        }
    }

    /// Goes on with a change that a scenario has begun.
    pub fn taking_over(command: Options, pid: Option<Pid>, dead: &[Node]) -> Self {
        let mut operator = Self::new(command.mode, 1);
        (operator.jobs[0].command, operator.jobs[0].pid, operator.jobs[0].machine, operator.dead) =
            (command, pid, 0, dead.into());
        Self { may_move_hosts: false, ..operator }
    }

    pub fn is_done(&self, simulation: &Simulation) -> bool {
        self.is_too_late
            || (self.jobs.iter().all(|job| job.is_finished)
                && self.strays.iter().all(|&pid| !simulation.is_running(pid)))
    }

    /// Once the faults have stopped, the change finishes, and every moved key is right or a miss.
    pub fn finish(&mut self, simulation: &mut Simulation) {
        let deadline = simulation.now() + 90_000;
        while !self.is_done(simulation) {
            if simulation.now() > deadline {
                let pid = simulation.start(options(Mode::Status), 99);
                let status = simulation.wait_for(pid).0.status;
                simulation.fail(None, format!("the change does not finish: {status:?}"));
            }
            if simulation.now() + 45_000 > deadline {
                // So small a server may evict every marker within its second, and keep the gate shut.
                for server in &mut simulation.world().servers {
                    (server.memcached.capacity, server.memcached.has_small_items) = (None, false);
                }
            }
            self.work_for(simulation, 100);
        }
        if !self.is_too_late {
            simulation.moved_keys().into_iter().for_each(|key| simulation.check(NEW, key));
        }
    }

    pub fn work_for(&mut self, simulation: &mut Simulation, time: Millis) {
        let end = simulation.now() + time;
        while simulation.now() < end && !self.is_done(simulation) {
            self.act(simulation);
            simulation.run_for(end.saturating_sub(simulation.now()).min(100));
        }
    }

    fn act(&mut self, simulation: &mut Simulation) {
        let now = simulation.now();
        for (_, node, keeps_items) in self.restarts.extract_if(.., |restart| restart.0 <= now) {
            simulation.start_server(node, keeps_items);
            self.dead.retain(|&dead| dead != node);
            if std::mem::take(&mut simulation.failed_over[node])
                && simulation.knowledge.finishing.is_some()
            {
                // The message says to empty a server that comes back after the finish.
                simulation.world().servers[node].memcached.items.clear();
                simulation.knowledge.unseen_returns.push(node);
            }
        }
        self.restart_missing_parts(simulation);
        for place in 0..self.jobs.len() {
            let job = &mut self.jobs[place];
            if let Some(pid) = job.pid.take_if(|pid| !simulation.is_running(*pid)) {
                job.not_before = now + simulation.below(800);
                if let Some((_, notices)) = simulation.endings.get(&pid).cloned() {
                    self.take_ending(simulation, place, &notices);
                }
            }
            let job = &mut self.jobs[place];
            match job.pid {
                Some(pid)
                    if !simulation.clients.contains(&OLD)
                        && simulation.is_ready(pid)
                        && advised(simulation, pid, When::AllOnNewRing).is_some() =>
                {
                    simulation.interrupt(pid);
                    simulation.wait_for(pid);
                    (job.pid, job.command) =
                        (None, advised(simulation, pid, When::AllOnNewRing).unwrap());
                }
                // The gate stays shut once a new server has lost its copies.
                Some(pid)
                    if self.dead.iter().all(|&node| {
                        job.command.scope.down.contains(&simulation.rings.names()[node])
                    }) && job.copied_again < 4
                        && simulation.knowledge.switch_seen.is_none()
                        && simulation.is_ready(pid)
                        && advised(simulation, pid, When::AllOnOldRing).is_some() =>
                {
                    simulation.interrupt(pid);
                    simulation.wait_for(pid);
                    (job.pid, job.copied_again) = (None, job.copied_again + 1);
                    if !simulation.has_switched {
                        let pass = simulation.start(
                            advised(simulation, pid, When::AllOnOldRing).unwrap(),
                            job.machine,
                        );
                        job.pid = Some(pass);
                    }
                }
                // A follower waits for a dead server until it is interrupted.
                Some(pid) if !self.dead.is_empty() => {
                    let is_dead = |notice: &Notice| matches!(&notice.reason, Reason::ServerLost { server, .. } if self.dead.iter().any(|&node| simulation.rings.names()[node] == *server));
                    if simulation.warnings(pid).iter().any(is_dead) {
                        simulation.interrupt(pid);
                    }
                }
                None if !job.is_finished && now >= job.not_before => {
                    job.machine +=
                        if self.may_move_hosts && simulation.below(4) == 0 { 10 } else { 0 };
                    simulation.knowledge.has_lost_agreements |= job.not_before > 0;
                    job.pid = Some(simulation.start(job.command.clone(), job.machine));
                    job.command.is_forced &= !simulation.has_switched;
                }
                _ => {}
            }
        }
        self.deploy(simulation);
    }

    fn restart_missing_parts(&mut self, simulation: &Simulation) {
        let count = if self.jobs.len() > 1 { simulation.world().processes.len() } else { 0 };
        for pid in (0..count).filter(|&pid| simulation.is_running(pid)) {
            for (place, notice) in simulation.warnings(pid).into_iter().enumerate() {
                if matches!(notice.reason, Reason::PartsMissing { .. })
                    && self.heeded.insert((pid, place))
                {
                    for advice in notice.advice {
                        self.jobs[usize::from(advice.command.part.number) - 1].is_finished = false;
                    }
                }
            }
        }
    }

    /// Switches one client whenever `--status` says that it may.
    fn deploy(&mut self, simulation: &mut Simulation) {
        let Some(client) = simulation.clients.iter().position(|&ring| ring == OLD) else { return };
        if let Some(pid) = self.status.take_if(|pid| !simulation.is_running(*pid)) {
            self.next_switch = simulation.now() + simulation.below(1500);
            if simulation.endings[&pid].1.is_empty() {
                simulation.switch(client, NEW);
            }
        }
        let is_any_ready = self
            .jobs
            .iter()
            .filter_map(|job| job.pid)
            .chain(self.strays.iter().copied())
            .any(|pid| simulation.is_ready(pid));
        if self.status.is_none()
            && simulation.now() >= self.next_switch
            && (is_any_ready || simulation.knowledge.finishing.is_some())
        {
            self.status = Some(simulation.start(options(Mode::Status), 99));
        }
    }

    fn take_ending(&mut self, simulation: &mut Simulation, place: usize, notices: &[Notice]) {
        if let [Notice { reason: Reason::PartsMissing { parts }, .. }] = notices {
            parts.iter().for_each(|&part| self.jobs[usize::from(part) - 1].is_finished = false);
        }
        if let [Notice { reason: Reason::NotDown { server }, .. }] = notices {
            // The message says to flush it. Where a marker tells of it, `warm` must do without.
            let (entry, mut world) = (format!("\"down\":[\"{server}"), simulation.world());
            let mut items = world.servers.iter().flat_map(|it| it.memcached.items.values());
            if !items.any(|item| String::from_utf8_lossy(&item.value).contains(&entry)) {
                world.servers[server[1..].parse::<Node>().unwrap()].memcached.items.clear();
            }
        }
        let job = &mut self.jobs[place];
        let part = job.command.part;
        job.is_finished = notices.is_empty();
        // An interrupt's own advice comes first, and that about a server is the more useful.
        let Some(notice) = notices
            .iter()
            .rfind(|notice| {
                self.dead.iter().any(|&node| {
                    format!("{:?}", notice.reason).contains(&simulation.rings.names()[node])
                })
            })
            .or(notices.last())
        else {
            return;
        };
        let dead = |command: &Options| {
            command.scope.down.last().and_then(|name| {
                self.dead.iter().copied().find(|&node| simulation.rings.names()[node] == *name)
            })
        };
        let holds = |when: When, command: &Options| match when {
            When::Always | When::AllOnNewRing => true,
            When::WithOtherParts => command.part == part,
            When::ServerIsDead => dead(command).is_some(),
            When::AllOnOldRing => !simulation.has_switched,
        };
        let Some(advice) = notice.advice.iter().find(|advice| holds(advice.when, &advice.command))
        else {
            // What clients stored on stand-ins can make so small a pool look like another ring's.
            let is_littered = matches!(notice.reason, Reason::WrongPlacement { .. })
                && !simulation.knowledge.left_out.is_empty();
            if !is_littered
                && !matches!(
                    notice.reason,
                    Reason::SwitchedUnwarmed { .. } | Reason::NoFirstPass | Reason::NoServerLeft
                )
            {
                simulation.fail(None, format!("no advice fits: {notice:?}"));
            }
            self.is_too_late = true;
            return;
        };
        match advice.when {
            When::ServerIsDead => {
                let node = dead(&advice.command).unwrap();
                simulation.failed_over[node] = true;
            }
            When::AllOnNewRing => simulation.switch_all(NEW),
            When::AllOnOldRing => simulation.switch_all(OLD),
            When::Always | When::WithOtherParts => {}
        }
        // Whoever is told to ask for the status finds the other run, and looks after that one.
        let is_it = |&pid: &Pid| {
            simulation.is_running(pid)
                && simulation.world().processes[pid].options.part == job.command.part
        };
        match advice.command.mode {
            Mode::Status => {
                if let Some(pid) = self.strays.iter().copied().find(is_it) {
                    (job.pid, job.command) =
                        (Some(pid), simulation.world().processes[pid].options.clone());
                }
            }
            _ => job.command = advice.command.clone(),
        }
    }

    pub fn suffer(&mut self, simulation: &mut Simulation, fault: Fault) {
        let (node, span, now) =
            (simulation.any_server(), 1 + simulation.below(3000), simulation.now());
        let job = &self.jobs[simulation.below(self.jobs.len() as u64) as usize];
        let (pid, command) =
            (job.pid.filter(|&pid| simulation.is_running(pid)), job.command.clone());
        let has_begun = simulation.writes_by.values().any(|&writes| writes > 0);
        match (fault, pid) {
            (Restart | Death, _)
                if simulation.world().servers.iter().any(|server| !server.is_running) => {}
            (Restart, _) => {
                simulation.stop_server(node);
                self.restarts.push((now + span / 2, node, false));
            }
            (Death, _) if simulation.rings.members.iter().all(|ring| ring.len() > 1) => {
                simulation.stop_server(node);
                self.dead.push(node);
                if simulation.below(2) == 0 {
                    self.restarts.push((now + 2000 + 3 * span, node, simulation.below(2) == 0));
                }
            }
            (Kill, Some(pid)) => simulation.kill(pid),
            (Interrupt, Some(pid)) => simulation.interrupt(pid),
            (Pause, Some(pid)) => {
                simulation.pause(pid, 4 * span);
                simulation.knowledge.has_lost_agreements |= 4 * span > 6000;
                self.strays.extend((4 * span > 6000).then(|| simulation.start(command, 50)));
            }
            (SecondRun, _) => {
                self.strays.push(simulation.start(command, simulation.below(3) as usize));
                simulation.knowledge.has_lost_agreements = true;
            }
            (EarlyFinish, _) if simulation.clients.contains(&OLD) && self.dead.is_empty() => {
                if let Some(pid) = pid {
                    simulation.interrupt(pid);
                    simulation.wait_for(pid);
                }
                simulation.knowledge.has_lost_agreements = true;
                let pid = simulation.start(Options { mode: Mode::Finish, ..command }, job.machine);
                simulation.wait_for(pid);
            }
            (EarlySwitch, _) if has_begun && command.mode == Mode::Follow => {
                simulation.switch(0, NEW)
            }
            (EarlySwitch, _) if has_begun => simulation.switch_all(NEW),
            (SwitchBack, Some(pid))
                if simulation.is_ready(pid) && simulation.knowledge.finishing.is_none() =>
            {
                simulation.switch_all(OLD);
                self.next_switch = now + span;
            }
            (LateClient, _) if command.mode == Mode::Follow => {
                for _ in 0..3 {
                    let operation =
                        [Operation::Write, Operation::Delete][simulation.below(2) as usize];
                    simulation.request(
                        OLD,
                        simulation.below(simulation.records.len() as u64) as usize,
                        operation,
                    );
                }
            }
            (
                Death | Kill | Interrupt | Pause | EarlyFinish | EarlySwitch | SwitchBack
                | LateClient,
                _,
            ) => {}
            _ => simulation.inject(fault, node, span),
        }
    }
}
