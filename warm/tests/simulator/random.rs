//! Random histories. `SEEDS=17..18` runs others than the usual, and a failure prints its history.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use ketama_warm::{Mode, NEW, OLD, Options, Placement, Unexplained};

use crate::checker::Exception;
use crate::clients::Habit;
use crate::clients::Operation::{self, *};
use crate::faults::{ALL, Fault};
use crate::memcached::EPOCH;
use crate::operator::Operator;
use crate::simulation::{Simulation, options};

pub const USUAL: [Operation; 12] =
    [Read, Read, Read, Read, Write, Write, Write, Delete, Delete, Count, Count, Touch];

fn begin(seed: u64) -> (Simulation, Operator) {
    let mut random = fastrand::Rng::with_seed(!seed);
    let shapes = [
        [vec![0, 1], vec![0, 1, 2]],
        [vec![0, 1, 2], vec![0, 1]],
        [vec![0, 1], vec![1, 2]],
        [vec![0], vec![1]],
    ];
    let shapes_for_copies =
        [[vec![0, 1, 2], vec![0, 1, 2, 3]], [vec![0, 1, 2], vec![1, 2]], [vec![0, 1], vec![2, 3]]];
    let has_copies = random.u8(..8) == 0;
    let shape = random.choice(if has_copies { &shapes_for_copies[..] } else { &shapes }).unwrap();
    let mut simulation = Simulation::new(seed, shape.clone(), 24, 16);
    if has_copies {
        simulation.keep_two_copies();
    }
    if random.u8(..8) == 0 {
        simulation.use_unix_sockets();
    }
    if random.u8(..8) == 0 {
        let server = &mut simulation.world().servers[1];
        server.memcached.refuses_flush = true;
        server.unwarmed.refuses_flush = true;
    }
    simulation.habit = random
        .choice([Habit::Brief, Habit::Persistent, Habit::Persistent, Habit::Attached])
        .unwrap();
    let has_leftovers = random.u8(..3) == 0;
    for key in simulation.moved_keys().into_iter().filter(|_| has_leftovers && random.u8(..3) == 0)
    {
        let node = simulation.homes(NEW, key)[0];
        if !simulation.homes(OLD, key).contains(&node) {
            simulation.send(node, &format!("set k{key} 0 0 8\r\nleftover"));
        }
    }
    simulation.operations = USUAL.into();
    simulation.pause = [5, 20, 40, 40, 80, 80][random.usize(..6)];
    let parts = if shape[0].len() > 1 && random.u8(..6) == 0 { 2 } else { 1 };
    let mode = if parts == 1 && random.u8(..4) > 0 { Mode::Deploy } else { Mode::Follow };
    // With the longer wait, the old ring is out of use for a while before the finish.
    let quiet_for = Duration::from_secs(if random.u8(..10) == 0 { 8 } else { 1 });
    let mut command = Options { quiet_for, ..options(mode) };
    if !has_leftovers && random.u8(..32) == 0 {
        simulation.has_strays = true;
        command.scope.unexplained = Some(Unexplained::Leave);
    }
    if random.u8(..32) == 0 {
        let step = (EPOCH + random.u64(1..8), random.choice([-3600, 3600]).unwrap());
        let node = random.usize(..simulation.rings.names().len());
        simulation.world().servers[node].memcached.clock_step = Some(step);
    }
    simulation.is_host_busy = random.u8(..32) == 0;
    (simulation, Operator::new(command, parts))
}

/// Each history has a few kinds of fault, so that each kind often meets itself and each other.
fn history(seed: u64) -> Simulation {
    let (mut simulation, mut operator) = begin(seed);
    for operation in [WriteBriefly, WriteAgain, Invalidate, WriteKeepingCas, Empty, Add] {
        simulation.operations.extend((simulation.below(5) == 0).then_some(operation));
    }
    let kinds: Vec<Fault> = (0..1 + simulation.below(4))
        .map(|_| ALL[simulation.below(ALL.len() as u64) as usize])
        .collect();
    let (start, pace) = (
        simulation.below(if seed.is_multiple_of(4) { 14_000 } else { 6000 }),
        [30, 400, 1500][simulation.below(3) as usize],
    );
    operator.work_for(&mut simulation, start);
    for _ in 0..1 + simulation.below(6) {
        if !operator.is_done(&simulation) {
            let fault = kinds[simulation.below(kinds.len() as u64) as usize];
            operator.suffer(&mut simulation, fault);
            let pause = simulation.below(pace);
            operator.work_for(&mut simulation, pause);
        }
    }
    operator.finish(&mut simulation);
    simulation
}

pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(given) = std::env::var("SEEDS") else { return usual };
    let (first, end) = given.split_once("..").expect("SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_history_of_faults_breaks_a_guarantee() {
    run_histories(seeds(0..1000));
}

#[test]
#[ignore = "large, in `make test-all`"]
fn nor_does_any_of_ten_thousand_more() {
    run_histories(1000..11_000);
}

fn run_histories(seeds: Range<u64>) {
    let mut exceptions = BTreeMap::<Exception, u64>::new();
    let mut failed = Vec::new();
    let (mut compared_reads, mut excused_reads) = (0, 0);
    for seed in seeds.clone() {
        match std::panic::catch_unwind(|| {
            let history = history(seed);
            (history.exceptions, history.compared_reads)
        }) {
            Ok((met, compared)) => {
                compared_reads += compared;
                for (exception, count) in met {
                    *exceptions.entry(exception).or_default() += 1;
                    excused_reads += if exception >= Exception::Evicted { count } else { 0 };
                }
            }
            Err(_) => failed.push(seed),
        }
        assert!(failed.len() < 12, "seeds {failed:?} fail");
    }
    println!("of the histories {seeds:?}, so many met each exception: {exceptions:?}");
    println!("{excused_reads} of {compared_reads} reads were worse than with no warming");
    assert!(failed.is_empty(), "seeds {failed:?} fail");
    // They are narrow only if few histories need them.
    let count = |kind: fn(&Exception) -> bool| {
        exceptions.iter().filter(|it| kind(it.0)).map(|it| it.1).sum::<u64>()
    };
    let histories = seeds.end - seeds.start;
    // A fifth of the histories have clients that keep CAS values on purpose.
    assert!(count(|&it| it == Exception::CasValueKept) <= 1 + histories / 16);
    assert!(
        count(|&it| it < Exception::Evicted && it != Exception::CasValueKept) <= 1 + histories / 40
    );
    assert!(excused_reads <= 10 + compared_reads / 50);
}

#[test]
fn a_line_that_goes_to_a_run_which_has_ended_counts_as_unheard() {
    let (mut simulation, mut operator) = begin(0);
    operator.work_for(&mut simulation, 300);
    let key = simulation.moved_keys()[0];
    let node = simulation.homes(OLD, key)[0];
    simulation.inject(Fault::SilentLog, node, 2000);
    let runs = simulation.world().processes.len();
    (0..runs).for_each(|pid| simulation.kill(pid));
    simulation.run_for(100);
    assert!(!simulation.world().servers[node].memcached.watchers.is_empty());
    simulation.request(OLD, key, Delete);
    assert!(simulation.records[key].last.is_unheard);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(history(seed).history(Some(1)), history(seed).history(Some(1)));
    }
}

/// The share of the moved keys that the new ring misses at the end, with one fault in each history.
fn misses(fault: Option<Fault>, seeds: Range<u64>) -> f64 {
    let mut sums = [0; 2];
    for seed in seeds {
        let (mut simulation, mut operator) = begin(seed);
        operator.calm_down();
        // Requests for a key by both rings at once may cost it. Rare writes leave a miss to be seen.
        (simulation.spacing, simulation.pause, simulation.operations) =
            (400, 25, [[Read; 60].as_slice(), &USUAL].concat());
        let start = simulation.below(4000);
        operator.work_for(&mut simulation, start);
        fault
            .into_iter()
            .filter(|_| !operator.is_done(&simulation))
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|fault| operator.suffer(&mut simulation, fault));
        operator.finish(&mut simulation);
        let [missed, due] = simulation.misses(NEW);
        if fault.is_none() && missed > 0 {
            let key = simulation.moved_keys().into_iter().find(|&key| {
                simulation.records[key].last.value.is_some() && simulation.peek(NEW, key).is_none()
            });
            simulation.fail(key, format!("{missed} keys are missed with no fault"));
        }
        sums = if operator.is_too_late { sums } else { [sums[0] + missed, sums[1] + due] };
    }
    sums[0] as f64 / sums[1] as f64
}

#[test]
fn with_no_fault_following_misses_nothing() {
    assert_eq!(misses(None, 0..500), 0.0);
}

#[test]
#[ignore = "large, in `make test-all`"]
fn each_fault_costs_few_misses_beside_what_it_destroys() {
    let costs = ALL.map(|fault| (fault, misses(Some(fault), 0..150)));
    costs.iter().for_each(|(fault, share)| println!("{fault:?}: {:.1}%", 100.0 * share));
    for (fault, share) in costs {
        let most = match fault {
            // One server of two or three loses its items, or some of them.
            Fault::Restart | Fault::Flush | Fault::DelayedFlush | Fault::Death => 0.6,
            Fault::Full | Fault::SmallItems => 0.3,
            // What changes while no run is live is in doubt.
            Fault::Kill | Fault::Pause => 0.08,
            _ => 0.03,
        };
        assert!(share <= most, "{fault:?} costs {share}");
    }
}
