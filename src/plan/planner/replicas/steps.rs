//! Cutting a plan for replicas into steps.
//!
//! A *round* lays out the whole change afresh, and keeps as much of it as its bound allows. What a
//! later round will do cannot be told from an earlier one, so the steps are counted by making them.
//! They end because each round keeps some of the change, and because one that would only even out
//! copies is made only if the fullest server gains by it.

use super::goal::Goal;
use super::layout::Part;
use super::{Progress, Round};
use crate::hash::avalanche;
use crate::measure::ServerFile;
use crate::plan::planner::draft::Draft;
use crate::plan::planner::outcome::{Plan, ReplicaPlan};
use crate::report::error::Error;
use crate::ring::{Ring, Share};

/// Steps are made ahead until they have laid out this many points, which takes a few seconds.
const MOST_POINTS_AHEAD: usize = 1_000_000;
/// Owners' shares that rounding keeps from being exact could otherwise be tried for ever.
const MOST_ROUNDS: usize = 20;

impl Draft<'_> {
    pub fn plan_for_replicas(mut self) -> Result<Plan, Error> {
        let Round { plan, ring, progress } = self.step()?;
        let (count, (steps_left, is_estimate)) =
            (self.state.replicas, self.steps_after(&plan, &ring, progress)?);
        let mut copies = self.ring.diff(&ring).copies(count);
        let (fair, zones) = self.fair_copies()?;
        copies.least_possible = self.copies_lacking(&fair);
        let replicas = ReplicaPlan {
            count,
            peak_to_fair: [&self.ring, &ring]
                .map(|ring| Share::peak_to_fair(&ring.replica_shares(count))),
            copies,
            short_zones: self.short_zones(&fair, &zones),
            exceeds_bound: !self.keeps_bound(&ring),
        };
        Ok(Plan { replicas: Some(replicas), steps_left, is_estimate, ..plan })
    }

    /// A round, and if that is the last, any further ones that improve on it within the bound.
    fn step(&mut self) -> Result<Round, Error> {
        let mut step = self.round()?;
        for rounds in 1.. {
            if step.progress != Progress::Whole {
                break;
            }
            let file = ServerFile::new("the plan", &*step.plan.text);
            let next = Draft::new(&file, None, 1.0)?.round()?;
            if next.plan.text == step.plan.text || rounds == MOST_ROUNDS {
                step.progress = Progress::Settled;
            } else if self.keeps_bound(&next.ring) {
                let moved = self.ring.diff(&next.ring).moved();
                let peak_to_fair = [step.plan.peak_to_fair[0], next.plan.peak_to_fair[1]];
                let plan = Plan { text: next.plan.text, moved, peak_to_fair, ..step.plan };
                step = Round { plan, ..next };
            } else {
                break;
            }
        }
        Ok(step)
    }

    fn keeps_bound(&self, new: &Ring) -> bool {
        let bound = self.last_allowance() as f64 / self.arcs.space.values as f64;
        self.max_move == 1.0 || {
            let diff = self.ring.diff(new);
            diff.moved().max(diff.copies(self.state.replicas).made) <= bound
        }
    }

    /// How many steps follow one, and whether that is an estimate.
    fn steps_after(
        &self,
        plan: &Plan,
        ring: &Ring,
        mut progress: Progress,
    ) -> Result<(Option<u64>, bool), Error> {
        let (mut text, mut steps) = (plan.text.clone(), 0);
        // However small the ring, a step has a price.
        let price = ring.points().len().max(1000);
        loop {
            let is_too_far = (steps as usize + 1) * price > MOST_POINTS_AHEAD;
            match progress {
                Progress::Settled => return Ok((Some(steps), false)),
                Progress::None => return Ok((None, false)),
                Progress::Partial { left } if is_too_far => {
                    return Ok((Some(steps + left.div_ceil(self.allowance.max(1))), true));
                }
                Progress::Whole if is_too_far => return Ok((Some(steps + 1), true)),
                Progress::Partial { .. } | Progress::Whole => {}
            }
            let file = ServerFile::new("a later step", text);
            let next = Draft::new(&file, None, self.max_move)?.step()?;
            (text, progress, steps) = (next.plan.text, next.progress, steps + 1);
        }
    }

    /// The fewest copies that bring every server up to its fair share of them.
    fn copies_lacking(&self, fair: &[f64]) -> f64 {
        let mut lacking = fair.to_vec();
        for (first, last, replicas) in self.ring.replica_ranges(self.state.replicas) {
            for server in replicas {
                lacking[self.wishes.places[0][server]] -= self.arcs.space.fraction(first, last);
            }
        }
        lacking.into_iter().filter(|&amount| amount > 1e-9).fold(0.0, |sum, amount| sum + amount)
    }
}

/// What a change takes of the bound, in values: the copies made, and the keys moved.
type Price = [u64; 2];

impl Part {
    /// For each of its values.
    fn price(&self) -> Price {
        let new = self.members.iter().filter(|member| !self.before.contains(member));
        [new.count() as u64, u64::from(self.members[0] != self.before[0])]
    }
}

pub fn price_of(parts: &[Part]) -> Price {
    [0, 1].map(|kind| parts.iter().map(|part| part.length * part.price()[kind]).sum())
}

/// Undoes the changes that the allowance does not pay for. Those of parts that break the rule of
/// zones are kept whatever they cost, since the ring would make some change there by itself.
pub fn hold_back(parts: &mut Vec<Part>, allowance: u64, goal: &Goal) {
    let mut changed: Vec<usize> =
        (0..parts.len()).filter(|&part| parts[part].price() != [0, 0]).collect();
    let may_wait = |part: &Part| goal.may_wait(&part.before);
    changed
        .sort_by_cached_key(|&part| (may_wait(&parts[part]), avalanche(parts[part].start as u32)));
    let mut left = [allowance; 2];
    for index in changed {
        let (length, price) = (parts[index].length, parts[index].price());
        let affords = [0, 1].map(|kind| left[kind].checked_div(price[kind]).unwrap_or(length));
        let mut kept = length.min(affords[0]).min(affords[1]);
        if kept == length || !may_wait(&parts[index]) {
            kept = length;
        } else {
            kept = kept.min(length.saturating_sub(goal.shortest));
            if kept >= goal.shortest {
                parts.push(Part { length: kept, ..parts[index].clone() });
            } else {
                kept = 0;
            }
            let part = &mut parts[index];
            (part.start, part.length) = (part.start + kept, length - kept);
            part.members = part.before.clone();
        }
        left = [0, 1].map(|kind| left[kind].saturating_sub(kept * price[kind]));
    }
}
