//! An operator who carries one change through, and does what each message advises.

use std::collections::BTreeSet;

use ketama_warm::{Advice, Mode, NEW, Node, Notice, OLD, Options, Part, Placement, Reason, When};

use crate::clients::Operation;
use crate::deploy::{Deploy, SUCCEEDS};
use crate::faults::Fault::{self, *};
use crate::simulation::{Simulation, options};
use crate::world::{Millis, Pid};

/// One part of the change.
struct Job {
    /// `Follow` or `Deploy`, to go back to after an abort.
    mode: Mode,
    command: Options,
    machine: usize,
    pid: Option<Pid>,
    not_before: Millis,
    is_finished: bool,
}

pub struct Operator {
    jobs: Vec<Job>,
    /// Runs that were started by mistake, and the last `--status`.
    strays: Vec<Pid>,
    status: Option<Pid>,
    deploy: Option<Deploy>,
    /// The runs whose command has been started.
    deployed: BTreeSet<Pid>,
    /// Once the faults have stopped, so do the commands' failures.
    is_calm: bool,
    dead: Vec<Node>,
    /// When each stopped server starts again, and whether with its items.
    restarts: Vec<(Millis, Node, bool)>,
    next_switch: Millis,
    /// The warnings that have been acted on, by run and place.
    heeded: BTreeSet<(Pid, usize)>,
    /// Clients switched before anything was copied, which no advice fixes.
    pub is_too_late: bool,
}

impl Operator {
    pub fn new(command: Options, parts: u8) -> Self {
        let job = |number: u8| Job {
            mode: if command.mode == Mode::Deploy { Mode::Deploy } else { Mode::Follow },
            command: Options { part: Part { number, of: parts }, ..command.clone() },
            machine: number.into(),
            pid: None,
            not_before: 0,
            is_finished: false,
        };
        Self {
            jobs: (1..=parts).map(job).collect(),
            strays: Vec::new(),
            status: None,
            deploy: None,
            deployed: BTreeSet::new(),
            is_calm: false,
            dead: Vec::new(),
            restarts: Vec::new(),
            next_switch: 0,
            heeded: BTreeSet::new(),
            is_too_late: false,
        }
    }

    /// Goes on with a change that a scenario has begun.
    pub fn taking_over(command: Options, pid: Option<Pid>, dead: &[Node]) -> Self {
        let mut operator = Self::new(command, 1);
        operator.jobs[0].pid = pid;
        operator.dead = dead.into();
        operator
    }

    pub fn calm_down(&mut self) {
        self.is_calm = true;
    }

    pub fn is_done(&self, simulation: &Simulation) -> bool {
        let are_strays_over = self.strays.iter().all(|&pid| !simulation.is_running(pid));
        self.is_too_late || (self.jobs.iter().all(|job| job.is_finished) && are_strays_over)
    }

    /// Once the faults have stopped, the change finishes, and every moved key is right or a miss.
    pub fn finish(&mut self, simulation: &mut Simulation) {
        self.calm_down();
        let deadline = simulation.now() + 180_000;
        let mut has_restarted_parts = false;
        let has_tiny_part = self.jobs.iter().any(|job| {
            let keys = simulation.keys_of(&job.command);
            keys.into_iter().filter(|&key| simulation.is_moved(key)).count() < 3
        });
        while !self.is_done(simulation) {
            if simulation.now() > deadline {
                simulation.fail(None, "the change does not finish".into());
            }
            if simulation.now() + 150_000 > deadline {
                // So small a server may evict every marker within its second, and keep the gate shut.
                for server in &mut simulation.world().servers {
                    server.memcached.capacity = None;
                    server.memcached.has_small_items = false;
                }
            }
            if has_tiny_part
                && deadline - simulation.now() < 140_000
                && !std::mem::replace(&mut has_restarted_parts, true)
            {
                // A part with fewer than three keys sees no switch, so it cannot ask for the others.
                self.jobs.iter_mut().for_each(|job| job.is_finished = false);
            }
            self.work_for(simulation, 100);
        }
        simulation.take_happenings();
        for key in simulation.moved_keys().into_iter().filter(|_| !self.is_too_late) {
            simulation.check(NEW, key);
            simulation.compare_with_unwarmed(NEW, key);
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
                && simulation.knowledge.ending.is_some()
            {
                // The message says to empty a server that comes back after the end.
                simulation.world().servers[node].memcached.items.clear();
                simulation.knowledge.unseen_returns.push(node);
            }
        }
        for place in 0..self.jobs.len() {
            let job = &mut self.jobs[place];
            if let Some(pid) = job.pid.take_if(|pid| !simulation.is_running(*pid)) {
                job.not_before = now + simulation.below(800);
                self.take_ending(simulation, place, pid);
            }
            let job = &mut self.jobs[place];
            match job.pid {
                Some(pid) => self.heed_warnings(simulation, place, pid),
                None if !job.is_finished && now >= job.not_before => {
                    job.machine += if simulation.below(4) == 0 { 10 } else { 0 };
                    job.command.is_forced &= !simulation.clients.contains(&NEW);
                    job.pid = Some(simulation.start(job.command.clone(), job.machine));
                }
                None => {}
            }
        }
        self.run_deploy_command(simulation);
        if self.jobs[0].mode == Mode::Follow {
            self.switch_if_ready(simulation);
        }
    }

    fn is_dead(&self, simulation: &Simulation, name: &str) -> bool {
        self.dead.iter().any(|&node| simulation.rings.names()[node] == name)
    }

    fn restart_missing_parts(&mut self, reason: &Reason) {
        let parts = match reason {
            Reason::PartsMissing { parts } => parts.clone(),
            Reason::NotReady { idle_part: Some(part) } if self.jobs.len() > 1 => vec![part.number],
            _ => Vec::new(),
        };
        parts.into_iter().for_each(|part| self.jobs[usize::from(part) - 1].is_finished = false);
    }

    fn heed_warnings(&mut self, simulation: &mut Simulation, place: usize, pid: Pid) {
        let is_deploying = self.deploy.as_ref().is_some_and(|deploy| !deploy.is_over());
        for (number, notice) in simulation.warnings(pid).into_iter().enumerate() {
            let all_use = |ring| simulation.clients.iter().all(|&used| used == ring);
            let fits = |advice: &&Advice| match advice.when {
                When::AllOnNewRing => all_use(NEW) && simulation.is_ready(pid),
                When::AllOnOldRing => {
                    all_use(OLD) && !(is_deploying && self.jobs[place].mode == Mode::Follow)
                }
                _ => false,
            };
            match &notice.reason {
                // A follower waits for a dead server until it is interrupted.
                Reason::ServerLost { server, .. } if self.is_dead(simulation, server) => {
                    simulation.interrupt(pid)
                }
                reason @ Reason::PartsMissing { .. } if self.heeded.insert((pid, number)) => {
                    self.restart_missing_parts(reason)
                }
                // The follower then finishes by itself.
                Reason::CopiesMissing if all_use(NEW) => {}
                // It says that a rollout which is under way may be completed.
                Reason::CopiesMissing if self.is_calm && !is_deploying && !all_use(OLD) => {
                    simulation.switch_all(NEW)
                }
                // With a server that refuses `watch`, or after a rollback, the command must be run anew.
                Reason::Unwatched { .. }
                | Reason::RingsAlike
                | Reason::StillFollowing { .. }
                | Reason::ConnectionsHeld { .. }
                    if self.deployed.contains(&pid) && !is_deploying && !all_use(NEW) =>
                {
                    simulation.switch_all(NEW);
                }
                Reason::Unwatched { .. }
                | Reason::RingsAlike
                | Reason::ConnectionsHeld { .. }
                | Reason::CopiesMissing
                    if !is_deploying && !simulation.running_commands().contains(&pid) =>
                {
                    if let Some(advice) = notice.advice.iter().find(fits) {
                        simulation.interrupt(pid);
                        simulation.wait_for(pid);
                        self.jobs[place].pid = None;
                        self.jobs[place].command = advice.command.clone();
                        return;
                    }
                }
                _ => {}
            }
        }
    }

    fn run_deploy_command(&mut self, simulation: &mut Simulation) {
        for pid in simulation.running_commands() {
            if self.deployed.insert(pid) {
                if let Some(earlier) = self.deploy.take() {
                    simulation.end_command(earlier.pid, ketama_warm::Exit::Signal(9));
                }
                // Nobody rolls back a change that is finished.
                let is_final = self.is_calm || simulation.knowledge.finishing().is_some();
                self.deploy = Some(if is_final {
                    Deploy::new(pid, SUCCEEDS)
                } else {
                    Deploy::any(simulation, pid)
                });
            }
        }
        self.deploy.iter_mut().for_each(|deploy| deploy.act(simulation));
    }

    /// Switches one client whenever `--status` says that it may.
    fn switch_if_ready(&mut self, simulation: &mut Simulation) {
        let Some(client) = simulation.clients.iter().position(|&ring| ring == OLD) else { return };
        if let Some(pid) = self.status.take_if(|pid| !simulation.is_running(*pid)) {
            self.next_switch = simulation.now() + simulation.below(1000);
            let notices = &simulation.endings[&pid].1;
            let is_past_the_finish = |notice: &Notice| {
                matches!(
                    notice.reason,
                    Reason::RingInUse { .. }
                        | Reason::OriginalsBack { .. }
                        | Reason::OldServersEmptied
                )
            };
            notices.iter().for_each(|notice| self.restart_missing_parts(&notice.reason));
            if notices.iter().all(is_past_the_finish) {
                simulation.switch(client, NEW);
            }
        }
        let mut pids =
            self.jobs.iter().filter_map(|job| job.pid).chain(self.strays.iter().copied());
        let may_be_ready =
            pids.any(|pid| simulation.is_ready(pid)) || simulation.knowledge.finishing().is_some();
        if self.status.is_none() && simulation.now() >= self.next_switch && may_be_ready {
            self.status = Some(simulation.start(options(Mode::Status), 99));
        }
    }

    fn take_ending(&mut self, simulation: &mut Simulation, place: usize, pid: Pid) {
        let Some((report, notices)) = simulation.endings.get(&pid).cloned() else { return };
        for notice in &notices {
            self.restart_missing_parts(&notice.reason);
            if matches!(notice.reason, Reason::PartsMissing { .. }) {
                // They are to run together, which two that take turns never would.
                self.jobs[place].not_before += simulation.below(3000);
            }
            if let Reason::NotDown { server } = &notice.reason {
                flush_unless_remembered(simulation, server);
            }
        }
        let job = &mut self.jobs[place];
        job.is_finished = notices.is_empty() && report.ended_on != Some(OLD);
        if report.ended_on == Some(OLD) {
            job.command.mode = job.mode;
        }
        // An interrupt's own advice comes first, and that about a dead server is the more useful.
        let is_about_dead = |notice: &&Notice| matches!(&notice.reason, Reason::Server { server, .. } if self.is_dead(simulation, server));
        let is_about_command = |notice: &&Notice| {
            matches!(
                notice.reason,
                Reason::CommandFailed { .. } | Reason::CommandFailedAlone { .. }
            )
        };
        let notice = notices
            .iter()
            .rfind(is_about_dead)
            .or(notices.iter().rfind(|notice| !is_about_command(notice)))
            .or(notices.last());
        if let Some(notice) = notice {
            self.follow_advice(simulation, place, notice);
        }
    }

    fn follow_advice(&mut self, simulation: &mut Simulation, place: usize, notice: &Notice) {
        let part = self.jobs[place].command.part;
        let holds = |advice: &&Advice| match advice.when {
            When::Always | When::AllOnNewRing | When::ItemsAreLeftovers => true,
            When::ItemsAreForeign | When::ClientsKeepTwoCopies | When::FilesAreForSessions => false,
            When::WithOtherParts => advice.command.part == part,
            When::ServerIsDead => {
                advice.command.scope.down.last().is_some_and(|name| self.is_dead(simulation, name))
            }
            When::AllOnOldRing => !simulation.clients.contains(&NEW),
        };
        let Some(advice) = notice.advice.iter().find(holds) else {
            if !matches!(
                notice.reason,
                Reason::SwitchedUnwarmed { .. }
                    | Reason::NoChange
                    | Reason::NoServerLeft
                    | Reason::EndBegun(_)
                    | Reason::RingInUse { ring: NEW, .. }
            ) {
                simulation.fail(None, format!("no advice fits: {notice:?}"));
            }
            self.is_too_late = true;
            return;
        };
        match advice.when {
            When::ServerIsDead => {
                simulation.failed_over
                    [advice.command.scope.down.last().unwrap()[1..].parse::<Node>().unwrap()] = true
            }
            // Whoever runs `--finish` again says again that all have switched.
            When::WithOtherParts if advice.command.mode == Mode::End(NEW) => {
                simulation.switch_all(NEW)
            }
            When::AllOnNewRing | When::AllOnOldRing => {
                // The operator sees to it that the condition stays true.
                if let Some(deploy) = self.deploy.take() {
                    simulation.end_command(deploy.pid, ketama_warm::Exit::Signal(9));
                }
                self.status = None;
                simulation.switch_all(if advice.when == When::AllOnNewRing { NEW } else { OLD });
            }
            _ => {}
        }
        // Whoever is told to ask for the status finds the other run, and looks after that one.
        let job = &mut self.jobs[place];
        let is_it = |&pid: &Pid| {
            simulation.is_running(pid) && simulation.world().processes[pid].options.part == part
        };
        if advice.command.mode != Mode::Status {
            job.command = advice.command.clone();
            if job.command.mode == Mode::Follow {
                job.command.mode = job.mode;
            }
        } else if let Some(pid) = self.strays.iter().copied().find(is_it) {
            job.pid = Some(pid);
            job.command = simulation.world().processes[pid].options.clone();
        }
    }

    pub fn suffer(&mut self, simulation: &mut Simulation, fault: Fault) {
        let node = simulation.any_server();
        let span = 1 + simulation.below(3000);
        let now = simulation.now();
        let job = &self.jobs[simulation.below(self.jobs.len() as u64) as usize];
        let pid = job.pid.filter(|&pid| simulation.is_running(pid));
        let command = Options { is_forced: false, ..job.command.clone() };
        let has_begun = !simulation.writes_by.is_empty() && simulation.knowledge.ending.is_none();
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
            (Suspend, Some(pid)) => simulation.suspend(pid, span),
            (Pause, Some(pid)) => {
                simulation.pause(pid, 4 * span);
                self.strays.extend((4 * span > 6000).then(|| simulation.start(command, 50)));
            }
            (SecondRun, _) => {
                self.strays.push(simulation.start(command, simulation.below(3) as usize))
            }
            (EarlyFinish | EarlyAbort, _)
                if self.dead.is_empty() && self.jobs.len() == 1 && !simulation.is_idle() =>
            {
                let ring = if fault == EarlyFinish { NEW } else { OLD };
                if let Some(pid) = pid {
                    simulation.interrupt(pid);
                    self.run_deploy_command(simulation);
                    simulation.run_for(3000);
                    simulation.kill(pid);
                }
                let pid = simulation.start(Options { mode: Mode::End(ring), ..command }, 0);
                simulation.wait_for(pid);
            }
            (EarlySwitch, _) if has_begun => simulation.switch(0, NEW),
            (SwitchBack, Some(pid))
                if simulation.is_ready(pid) && has_begun && self.jobs[0].mode == Mode::Follow =>
            {
                simulation.switch_all(OLD);
                self.next_switch = now + span;
            }
            (LateClient, _) => {
                for _ in 0..3 {
                    let operation =
                        [Operation::Write, Operation::Delete][simulation.below(2) as usize];
                    simulation.request(
                        OLD,
                        simulation.below(simulation.records.len() as u64) as usize,
                        operation,
                    );
                }
                simulation.switch(0, simulation.clients[0]);
            }
            (PausedWorker, _) if simulation.clients.contains(&OLD) => {
                simulation.pause_worker(3 * span)
            }
            (Outage, _) => simulation.idle_until = now + 2 * span,
            (ReadByHand, _) if simulation.world().servers[node].is_running => {
                simulation.knowledge.has_read_by_hand = true;
                simulation.send(node, "get k1");
            }
            (
                Death | Kill | Interrupt | Suspend | Pause | EarlyFinish | EarlyAbort | EarlySwitch
                | SwitchBack | ReadByHand | PausedWorker,
                _,
            ) => {}
            _ => simulation.inject(fault, node, span),
        }
    }
}

/// The message says to flush it. Where a marker tells of it, `warm` must do without.
fn flush_unless_remembered(simulation: &Simulation, server: &str) {
    let entry = format!("\"down\":[\"{server}");
    let mut world = simulation.world();
    let mut items = world.servers.iter().flat_map(|it| it.memcached.items.values());
    if !items.any(|item| String::from_utf8_lossy(&item.value).contains(&entry)) {
        world.servers[server[1..].parse::<Node>().unwrap()].memcached.items.clear();
    }
}
