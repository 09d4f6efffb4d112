//! The full plan for replicas. A *round* lays out the whole change, and another may improve on it.

use super::goal::{Goal, VACANT};
use super::layout::{Layout, Part};
use super::markers;
use crate::dialect::Space;
use crate::list::Addresses;
use crate::measure::{ServerFile, fair_copies};
use crate::memory::ensure_room;
use crate::plan::planner::borders;
use crate::plan::planner::draft::Draft;
use crate::plan::planner::quotas::Quotas;
use crate::plan::planner::spans::Span;
use crate::report::error::{Error, ErrorKind};
use crate::ring::{Groups, Ring};

/// Owners' shares that rounding keeps from being exact could otherwise be tried for ever.
const MOST_ROUNDS: usize = 20;
/// A server that is over its share of the copies by less than this fraction has that share.
const NEAR: f64 = 0.001;
/// How much of an even spread a follower may have, at first and in later plans.
const TOLERATED_PERCENT: [u64; 2] = [125, 175];

impl Draft<'_> {
    /// Each server's points once every share is fair.
    pub(super) fn full_plan(&mut self) -> Result<Vec<Vec<u32>>, Error> {
        let (mut text, mut is_final) = self.round()?;
        for _ in 1..MOST_ROUNDS {
            if is_final {
                break;
            }
            let next = Draft::new(&ServerFile::new("the plan", &*text), None, 1.0)?.round()?;
            (is_final, text) = (next.1 || next.0 == text, next.0);
        }
        let ring = self.load(&text)?;
        let mut points = vec![Vec::new(); self.target.servers.len()];
        for (server, place) in ring.servers().iter().zip(self.places_of(&ring)) {
            points[place].extend(server.points().iter().flat_map(|own| own.positions.iter()));
        }
        Ok(points)
    }

    /// For each server of a ring that this draft wrote, its place among the draft's.
    pub(super) fn places_of(&self, ring: &Ring) -> Vec<usize> {
        let [_, places] = Addresses::of([&self.target.servers, ring.servers()]).numbers;
        places
    }

    /// The new file, and whether no further round is to be tried.
    fn round(&mut self) -> Result<(Vec<u8>, bool), Error> {
        let (weights, space) = (self.target.weights(), self.arcs.space);
        if !space.fills_the_circle() {
            let reason = "has too few values to even out replicas on a ring".into();
            return Err(ErrorKind::BadOption {
                text: format!("hash={}", self.ring.keying().hash.name()),
                reason,
            }
            .into());
        }
        let count = self.state.replicas.min(weights.iter().filter(|&&weight| weight > 0).count());
        ensure_room(
            256 * count * self.ring.points().len().max(self.arcs.count + 200 * weights.len()) / 2,
        )?;
        let ((fair, zones), holdings) = (self.fair_copies()?, self.arcs.holdings(weights.len()));
        let quotas = Quotas::to_balance(&holdings, &weights);
        let goal = Goal::new(quotas.applied_to(&holdings), &fair, zones, count, space);

        let mut parts = parts_of(&self.ring, &self.target.places[0], count, goal.shortest);
        loop {
            let Some(even) = self.balanced(Layout::new(parts.clone(), &goal), &holdings) else {
                return Ok((self.text(self.points())?, true));
            };
            let points = points_of(even, &goal.zones, space, Some(&goal));
            if points.iter().map(Vec::len).sum::<usize>() <= self.most_points {
                // Thinning again would undo what a further round gained.
                return Ok((self.text(points)?, self.is_crowded));
            }
            self.is_crowded = true;
            if !thin_out(&mut parts) {
                return Err(ErrorKind::ResultTooLarge.into());
            }
        }
    }

    /// Each server's fraction of the keys, as a holder of one of their copies; and its zone.
    pub(super) fn fair_copies(&self) -> Result<(Vec<f64>, Vec<u32>), Error> {
        // No server has points yet, and the zones do not depend on them.
        let mut zones = Groups::new(&self.target.servers, &[])?.zones;
        zones.resize(self.target.servers.len(), 0);
        Ok((fair_copies(&self.target.weights(), &zones, self.state.replicas), zones))
    }

    /// The parts once every share is fair. `None` if nothing would be gained.
    fn balanced(&self, mut layout: Layout<'_>, holdings: &[u64]) -> Option<Vec<Part>> {
        let (goal, old) = (layout.goal, &self.ring.list().state);
        let was_balanced = old.replicas == self.state.replicas && !old.is_unfinished;
        layout.drop_invalid_followers();
        let has_vacancies = layout.parts.iter().any(|part| part.members.contains(&VACANT));
        // Under other zones the same points would give other replicas.
        let is_edited = self.edits().iter().any(|addresses| !addresses.is_empty());
        let only_evens_copies = was_balanced
            && !is_edited
            && !self.is_crowded
            && !has_vacancies
            && goal.to_own == holdings;
        let excess = layout.greatest_excess();
        if only_evens_copies && excess <= NEAR {
            return None;
        }
        // The parts leave out what markers own. The new ring will have much the same markers, so the
        // ring's own holdings say better who owns too much.
        for server in
            (0..holdings.len()).filter(|&server| !goal.is_leaving(server) && !self.is_crowded)
        {
            layout.owner_surplus[server] = holdings[server] as i64 - goal.to_own[server] as i64;
        }
        layout.balance_owners();
        let unspread = old.is_unfinished.then(|| layout.clone());
        layout.drop_overloaded_followers(TOLERATED_PERCENT[usize::from(was_balanced)]);
        layout.balance_followers();
        // Where the zones allow no even spread, each plan that takes over from unfinished steps would
        // try for one anew. So it spreads followers only if that gains a twentieth.
        if let Some(unspread) = unspread
            && layout.greatest_unevenness() > 0.95 * unspread.greatest_unevenness()
        {
            layout = unspread;
            layout.balance_followers();
        }
        // Each such round must gain a fixed amount, or they might never end.
        let is_in_vain = only_evens_copies && layout.greatest_excess() > excess - NEAR / 2.0;
        (!is_in_vain).then_some(layout.parts)
    }
}

/// A ring without its markers. `places` renumbers its servers.
pub fn parts_of(ring: &Ring, places: &[usize], count: usize, shortest: u64) -> Vec<Part> {
    let space = ring.keying().space();
    let part = |(first, last, replicas): (u32, u32, Vec<usize>)| {
        let [start, end] =
            [first.into(), u64::from(last) + 1].map(|position| space.values_below(position));
        let mut members: Vec<usize> = replicas.into_iter().map(|server| places[server]).collect();
        members.resize(count, VACANT);
        Part { start, length: end - start, before: members.clone(), members }
    };
    let mut parts: Vec<Part> =
        ring.replica_ranges(count).map(part).filter(|part| part.length > 0).collect();
    markers::join_short(&mut parts, shortest);
    parts
}

/// Each server's points. With a goal, the borders shift until the owners' shares are exact.
pub fn points_of(
    mut parts: Vec<Part>,
    zones: &[u32],
    space: Space,
    goal: Option<&Goal>,
) -> Vec<Vec<u32>> {
    let markers = markers::arrange(&mut parts, zones);
    let span = |part: &Part| Span {
        start: part.start,
        end: part.start + part.length,
        owner: part.members[0],
    };
    let mut spans: Vec<Span> = parts.iter().map(span).collect();
    if let Some(goal) = goal {
        let mut surplus: Vec<i64> = goal.to_own.iter().map(|&owned| -(owned as i64)).collect();
        for (part, &markers) in parts.iter().zip(&markers) {
            let markers = if space.has_gaps() { 0 } else { markers };
            surplus[part.members[0]] += (part.length - markers as u64) as i64;
            part.members[1..=markers].iter().for_each(|&member| surplus[member] += 1);
        }
        borders::even_out(&mut spans, &mut surplus, goal.shortest);
    }
    let mut points = vec![Vec::new(); zones.len()];
    for ((part, span), markers) in parts.iter().zip(spans).zip(markers) {
        for (&member, after) in part.members.iter().zip((0..=markers as u32).rev()) {
            points[member].push(space.point_before(span.end) - after);
        }
    }
    points
}

/// Joins the shortest tenth of the parts to their neighbours, unless there are too few.
fn thin_out(parts: &mut Vec<Part>) -> bool {
    let mut lengths: Vec<(u64, u64)> = parts.iter().map(|part| (part.length, part.start)).collect();
    let rank = lengths.len() / 10;
    if rank > 1 {
        let bound = *lengths.select_nth_unstable(rank).1;
        markers::join(parts, |part| (part.length, part.start) < bound);
    }
    rank > 1
}
