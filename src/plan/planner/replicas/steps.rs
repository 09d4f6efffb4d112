//! Cutting a plan for replicas into steps, each of which is a part of the one full plan.

use super::goal::room_for;
use super::markers;
use super::pending::{Context, Pending};
use super::rounds::{parts_of, points_of};
use super::route::{Place, Route, Step};
use crate::memory::ensure_room;
use crate::plan::planner::draft::Draft;
use crate::plan::planner::outcome::{Plan, ReplicaPlan};
use crate::plan::planner::quotas::Quotas;
use crate::reader::notes;
use crate::report::error::Error;
use crate::ring::{Ring, Share};

/// Beyond this many, steps are estimated rather than counted.
const MOST_STEPS: u64 = 1_000_000;

/// A step, and what follows it.
#[derive(Default)]
struct NextStep {
    points: Vec<Vec<u32>>,
    steps_left: Option<u64>,
    is_estimate: bool,
    is_forced_later: bool,
    /// What all the steps copy and move beyond the full plan, as fractions of the keys.
    extra: [f64; 2],
}

impl Draft<'_> {
    pub fn plan_for_replicas(mut self) -> Result<Plan, Error> {
        let (count, (fair, zones)) = (self.state.replicas, self.fair_copies()?);
        ensure_room(256 * count * self.ring.points().len())?;
        let context = self.context(&self.ring, &self.target.places[0]);
        let pending = notes::pending(&self.file.text, |text| context.decode(text));
        let was_pending = pending.is_some();
        let was_forced = pending.as_ref().is_some_and(|pending| pending.is_forced);
        let full = pending.map_or_else(|| self.full_plan(), |pending| Ok(pending.points))?;
        let NextStep { points, steps_left, mut is_estimate, is_forced_later, extra } =
            self.next_step(&full, &zones)?;

        self.state.is_unfinished = steps_left != Some(0);
        let weights = self.target.weights();
        let needed = Quotas::to_balance(&self.arcs.holdings(weights.len()), &weights).total();
        let (mut plan, ring) = self.finish(points, needed, steps_left)?;
        if steps_left.map_or(was_pending, |steps| steps > 0) {
            let pending = Pending {
                points: full,
                is_forced: is_forced_later || (was_forced && steps_left.is_none()),
            };
            let note = self.context(&ring, &self.places_of(&ring)).encode(&pending);
            // In a file with no room for it, the next step plans afresh.
            is_estimate |= !notes::add_pending(&mut plan.text, &note);
        }

        let (held, mut copies) = (self.copies_held(), self.ring.diff(&ring).copies(count));
        let lacking = fair.iter().zip(&held).map(|(fair, held)| fair - held);
        copies.least_possible =
            lacking.filter(|&amount| amount > 1e-9).fold(0.0, |sum, amount| sum + amount);
        let exceeds_bound = self.over_bound(plan.moved.max(copies.made)) > 0;
        let replicas = ReplicaPlan {
            count,
            peak_to_fair: [
                Share::peak_to_fair(&Share::of_fractions(&held, &fair)),
                Share::peak_to_fair(&ring.replica_shares(count)),
            ],
            copies,
            short_zones: self.short_zones(&fair, &zones),
            exceeds_bound,
            needs_forcing: (exceeds_bound || is_forced_later) && !was_forced,
            extra_copies: if was_pending { 0.0 } else { extra[0] },
            extra_moved: if was_pending { 0.0 } else { extra[1] },
        };
        Ok(Plan { replicas: Some(replicas), is_estimate, ..plan })
    }

    fn context<'a>(&'a self, ring: &'a Ring, places: &'a [usize]) -> Context<'a> {
        Context { ring, places, servers: &self.target.servers, replicas: self.state.replicas }
    }

    /// As much of the way to the full plan as the bound allows.
    fn next_step(&self, full: &[Vec<u32>], zones: &[u32]) -> Result<NextStep, Error> {
        let whole =
            || NextStep { points: full.to_vec(), steps_left: Some(0), ..NextStep::default() };
        if self.max_move == 1.0 {
            return Ok(whole());
        }
        let (count, space) = (self.state.replicas, self.arcs.space);
        let (shortest, goal) = (room_for(count, space), self.load(&self.text(full.to_vec())?)?);
        let route = Route::new(
            &parts_of(&self.ring, &self.target.places[0], count, shortest),
            &parts_of(&goal, &self.places_of(&goal), count, shortest),
            zones,
            count,
        );
        let [price, straight] = route.prices();
        let extra = [0, 1].map(|kind| price[kind].saturating_sub(straight[kind]));
        let extra = extra.map(|values| values as f64 / space.values as f64);

        // The route leaves out what markers own, which counts only under a tiny bound.
        let mut for_markers = 0;
        while self.allowance >= for_markers + shortest * count as u64 {
            let step = self.step(&route, Place::default(), for_markers);
            let next = if step.end.is_end() {
                whole()
            } else {
                let mut parts = route.parts_at(step.end);
                markers::join_short(&mut parts, shortest);
                let points = points_of(parts, zones, space, None);
                NextStep { points, extra, ..self.steps_after(&route, step.end, for_markers) }
            };
            let ring = self.load(&self.text(next.points.clone())?)?;
            let diff = self.ring.diff(&ring);
            let is_forced = step.forced > 0 && step.price[0] > self.allowance - for_markers;
            let copies = if is_forced { 0.0 } else { diff.copies(count).made };
            match self.over_bound(diff.moved().max(copies)) {
                0 => return Ok(next),
                over => for_markers = 2 * (for_markers + over),
            }
        }
        // A pool that is even already has nothing left to do.
        let steps_left = (price == [0, 0]).then_some(0);
        Ok(NextStep { points: self.points(), steps_left, ..NextStep::default() })
    }

    fn step(&self, route: &Route<'_>, from: Place, for_markers: u64) -> Step {
        Some(route.step(from, self.last_allowance() - for_markers))
            .filter(|last| last.end.is_end())
            .unwrap_or_else(|| route.step(from, self.allowance - for_markers))
    }

    fn steps_after(&self, route: &Route<'_>, mut place: Place, for_markers: u64) -> NextStep {
        let (mut steps, mut is_forced_later) = (0, false);
        while !place.is_end() && steps < MOST_STEPS {
            let step = self.step(route, place, for_markers);
            is_forced_later |= step.price[0] > self.last_allowance();
            (place, steps) = (step.end, steps + 1);
        }
        let rest = route.step(place, u64::MAX);
        let beyond = rest.price[0].max(rest.price[1]).div_ceil(self.allowance - for_markers);
        NextStep {
            steps_left: Some(steps + beyond),
            is_estimate: for_markers > 0 || beyond > 0,
            is_forced_later: is_forced_later || rest.forced > self.last_allowance(),
            ..NextStep::default()
        }
    }

    /// By how many values a fraction of the keys is over the bound.
    fn over_bound(&self, fraction: f64) -> u64 {
        let values = (fraction * self.arcs.space.values as f64).round() as u64;
        if self.max_move == 1.0 { 0 } else { values.saturating_sub(self.last_allowance()) }
    }

    /// The fraction of the keys that each server has a copy of now.
    fn copies_held(&self) -> Vec<f64> {
        let mut held = vec![0.0; self.target.servers.len()];
        for (first, last, replicas) in self.ring.replica_ranges(self.state.replicas) {
            for server in replicas {
                held[self.target.places[0][server]] += self.arcs.space.fraction(first, last);
            }
        }
        held
    }

    /// The zones whose servers must hold the most for their weight, if that is more than others do.
    fn short_zones(&self, fair: &[f64], zones: &[u32]) -> Vec<String> {
        let mut totals = vec![(0.0, 0.0, None); zones.len()];
        for ((server, part), &zone) in self.target.servers.iter().zip(fair).zip(zones) {
            let (held, weight, _) = totals[zone as usize];
            totals[zone as usize] = (held + part, weight + server.weight() as f64, server.zone());
        }
        totals.retain(|total| total.1 > 0.0);
        let rates = totals.iter().map(|(held, weight, _)| held / weight);
        let (least, most) = (rates.clone().fold(f64::MAX, f64::min), rates.fold(0.0, f64::max));
        let short = totals
            .iter()
            .filter(|(held, weight, _)| most > 1.001 * least && held / weight > 0.999_999 * most);
        short.map(|(.., name)| name.unwrap_or_default().to_owned()).collect()
    }
}
