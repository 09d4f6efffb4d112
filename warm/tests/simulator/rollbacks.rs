//! Random histories that begin where a change has finished. The clients go back to the old ring with
//! no warming, and the operator runs the same command again.

use ketama_warm::{Mode, NEW, Node, OLD, Placement};

use crate::checker::Exception;
use crate::clients::{Habit, Operation};
use crate::faults::Fault::{self, *};
use crate::operator::Operator;
use crate::random::{USUAL, seeds};
use crate::simulation::{Simulation, options};
use crate::world::{Millis, Pid};

const FAULTS: [Fault; 10] =
    [Delay, Reset, Cut, SilentLog, SkippedLines, Hang, Restart, Kill, Interrupt, Suspend];

fn finished_change(seed: u64) -> Simulation {
    let mut random = fastrand::Rng::with_seed(!seed);
    let shapes = [
        [vec![0, 1], vec![0, 1, 2]],
        [vec![0, 1, 2], vec![0, 1]],
        [vec![0, 1], vec![1, 2]],
        [vec![0], vec![1]],
        [vec![0, 1, 2], vec![0, 1, 2, 3]],
        [vec![0, 1, 2], vec![1, 2]],
    ];
    let mut simulation = Simulation::new(seed, random.choice(shapes).unwrap(), 24, 16);
    if simulation.rings.members.iter().all(|ring| ring.len() > 1) && random.u8(..6) == 0 {
        simulation.keep_two_copies();
    }
    simulation.habit = random.choice([Habit::Brief, Habit::Persistent, Habit::Attached]).unwrap();
    Operator::new(options(Mode::Deploy), 1).finish(&mut simulation);
    simulation.pause = random.choice([20, 80, 400]).unwrap();
    simulation.operations = USUAL.into();
    // With two copies, an `incr` can succeed on the server of both rings alone, and leave no original.
    let has_copies = simulation.copies > 1;
    simulation.operations.retain(|&operation| !has_copies || operation != Operation::Count);
    simulation
}

fn history(seed: u64) {
    let mut simulation = finished_change(seed);
    let mut operator = Operator::new(options(Mode::Deploy), 1);
    operator.calm_down();
    // The rollback comes before the second run or as it begins. The clients may then be idle for a while.
    let is_before_run = simulation.below(2) == 0;
    if !is_before_run {
        let time = simulation.below(1500);
        operator.work_for(&mut simulation, time);
    }
    simulation.switch_all(OLD);
    if is_before_run {
        let time = simulation.below(3000);
        simulation.run_for(time);
    }
    simulation.idle_until = simulation.now() + simulation.below(2) * simulation.below(4000);
    for _ in 0..simulation.below(3) {
        let time = simulation.below(3000);
        operator.work_for(&mut simulation, time);
        if !operator.is_done(&simulation) {
            let fault = FAULTS[simulation.below(FAULTS.len() as u64) as usize];
            operator.suffer(&mut simulation, fault);
        }
    }
    operator.finish(&mut simulation);
    for key in simulation.moved_keys().into_iter().filter(|_| !operator.is_too_late) {
        let record = &simulation.records[key];
        let found = simulation.peek(NEW, key);
        if !record.accepts(found.as_deref(), &simulation.knowledge) && !is_excused(&simulation, key)
        {
            simulation.fail(Some(key), format!("k{key} is stale after {:?}", record.last));
        }
    }
}

/// The usual check excuses every request by the old ring after the finish. This one does not.
fn is_excused(simulation: &Simulation, key: usize) -> bool {
    let record = &simulation.records[key];
    let exception = record.exception(NEW, &simulation.knowledge);
    if exception != Some(Exception::LateClient) {
        return exception.is_some();
    }
    let last = &record.last;
    let world = simulation.world();
    // A server that has left the pool counts as switched off if it cannot be reached.
    let is_in_trouble = |node: Node| {
        let server = &world.servers[node];
        server.hung_until.max(server.cut_until) > 0 || simulation.knowledge.first_stop.is_some()
    };
    let is_removed = |&node: &Node| !simulation.rings.has(NEW, node);
    let homes = simulation.rings.copies(OLD, &record.key, simulation.copies);
    let has_lost_home = homes.into_iter().filter(is_removed).any(is_in_trouble);
    if has_lost_home || (last.is_unheard && simulation.knowledge.troubled_until > 0) {
        return true;
    }
    // A request that leaves no item can be carried only by a run that hears it, and succeeds.
    let has_left_no_item = last.value.is_none() || last.is_item_lost;
    let has_succeeded = |pid: Pid| simulation.endings.get(&pid).is_some_and(|it| it.1.is_empty());
    let was_followed = world.processes.iter().enumerate().any(|(pid, process)| {
        let life = process.began..=process.ended.unwrap_or(Millis::MAX);
        life.contains(&last.time) && has_succeeded(pid)
    });
    has_left_no_item && (last.is_unheard || !was_followed)
}

#[test]
fn no_rollback_leaves_a_stale_value() {
    let fails = |&seed: &u64| std::panic::catch_unwind(|| history(seed)).is_err();
    let failed: Vec<u64> = seeds(0..300).filter(fails).take(12).collect();
    assert!(failed.is_empty(), "seeds {failed:?} fail");
}
