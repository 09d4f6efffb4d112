//! A plan that evens out requests.

use super::arcs::Arcs;
use super::draft::Draft;
use super::load;
use super::outcome::{LoadPlan, Plan};
use super::spans::{Span, patched, values_moved};
use super::step::{self, Allowance};
use crate::measure::{Spot, Traffic};
use crate::memory::ensure_room;
use crate::report::error::{Error, ErrorKind};
use crate::ring::Share;

/// With fewer requests than this for each server, chance alone puts a load 2% out.
const LEAST_REQUESTS_A_SERVER: u64 = 2500;

/// Where a step ends, and the spot that it moves alone for being over the bound.
type Step = (Vec<Span>, Option<Span>);

impl Draft<'_> {
    pub fn plan_for_traffic(mut self, traffic: &Traffic) -> Result<Plan, Error> {
        let (total, spots) =
            (self.total_of(traffic).map_err(ErrorKind::UnfitTraffic)?, traffic.spots()?);
        ensure_room(32 * (spots.len() + 6 * self.arcs.count))?;
        let (weights, old) = (self.target.weights(), self.arcs.spans());
        let mut old_loads = vec![0; weights.len()];
        self.target.places[0]
            .iter()
            .zip(traffic.loads())
            .for_each(|(&place, load)| old_loads[place] += load);
        let loads_under = |spans: &[Span]| {
            let mut loads = old_loads.clone();
            let moved = step::move_loads(&mut loads, &old, spans, &spots);
            (loads, moved)
        };

        if self.changes_the_pool() {
            self.balance_space(self.arcs.space.values);
        }
        let (spaced, room) = (self.arcs.spans(), self.most_points.saturating_sub(self.arcs.count));
        let goal = load::balance(spaced.clone(), &spots, loads_under(&spaced).0, &weights, room);
        let most =
            Allowance { values: self.allowance, requests: (self.max_move * total as f64) as u64 };
        let (spans, alone) = match self.max_move {
            1.0 => (goal.clone(), None),
            _ => first_step([&old, &spaced, &goal], &spots, most, &mut self.state.is_unfinished),
        };

        let (loads, moved) = loads_under(&spans);
        let (values_left, requests_left) = (
            values_moved(&spans, &goal),
            step::move_loads(&mut loads.clone(), &spans, &goal, &spots),
        );
        let lone = step::too_hot(&spans, &goal, &spots, most.requests);
        let in_bulk = requests_left.saturating_sub(lone.iter().map(|(requests, _)| requests).sum());
        let steps = values_left
            .div_ceil(most.values.max(1))
            .max(in_bulk.div_ceil(most.requests.max(1)) + lone.len() as u64);

        let fairest = weights
            .iter()
            .max()
            .map_or(1.0, |&weight| weight as f64 / weights.iter().sum::<u64>() as f64);
        let too_hot = traffic
            .hottest(weights.len())
            .into_iter()
            .filter(|key| key.requests as f64 > fairest * total as f64);
        let load = LoadPlan {
            peak_to_fair: [&old_loads, &loads]
                .map(|loads| Share::peak_to_fair(&Share::of_amounts(loads, &weights))),
            moved: moved as f64 / total as f64,
            moved_alone: alone.and_then(|span| traffic.key_at(span.start)).cloned(),
            too_hot: too_hot.cloned().collect(),
        };
        self.has_moved = values_moved(&old, &spans) > 0;
        let (needed, is_stuck) = (values_moved(&old, &goal), values_left > 0 && !self.has_moved);
        self.arcs = Arcs::new(spans, self.arcs.space);
        self.state.is_for_traffic = true;
        let (mut plan, _) = self.finish(self.points(), needed, (!is_stuck).then_some(steps))?;
        plan.is_estimate = steps > 0;
        Ok(Plan { load: Some(load), uneven_hash: None, ..plan })
    }

    fn total_of(&self, traffic: &Traffic) -> Result<u64, String> {
        let total = traffic
            .loads()
            .iter()
            .try_fold(0_u64, |sum, &load| sum.checked_add(load))
            .filter(|&total| total < u64::MAX);
        let least = LEAST_REQUESTS_A_SERVER
            * self.target.weights().iter().filter(|&&weight| weight > 0).count() as u64;
        match total {
            _ if traffic.ring().servers() != self.ring.servers() || traffic.ring().dialect() != self.ring.dialect() => {
                Err("it was counted on another ring".to_owned())
            }
            _ if self.state.replicas > 1 => {
                Err("this file evens out replicas, which that would undo; plan it with one replica first".to_owned())
            }
            Some(total) if total < least => Err(format!("the log is too thin, with {total} requests where these servers need {least}")),
            total => total.ok_or("it has more requests than can be counted".to_owned()),
        }
    }
}

/// A change of pool is finished before the load is turned to, since the next plan starts it afresh.
fn first_step(
    [old, spaced, goal]: [&[Span]; 3],
    spots: &[Spot],
    most: Allowance,
    is_unfinished: &mut bool,
) -> Step {
    let alone = |goal: &[Span]| {
        let (_, span) = step::too_hot(old, goal, spots, most.requests)
            .pop()
            .filter(|(_, span)| span.length() <= most.values)?;
        Some((patched(old, [span].into_iter()), Some(span)))
    };
    let mut left = most;
    if values_moved(old, spaced) == 0 {
        return alone(goal)
            .unwrap_or_else(|| (step::towards(old, goal, spots, most.requests, &mut left), None));
    }
    let reached = step::towards(old, spaced, spots, most.requests, &mut left);
    let step = match (values_moved(old, &reached), values_moved(&reached, spaced)) {
        (_, 0) => return (step::towards(spaced, goal, spots, most.requests, &mut left), None),
        (0, _) => alone(spaced).unwrap_or((reached, None)),
        _ => (reached, None),
    };
    *is_unfinished = true;
    step
}
