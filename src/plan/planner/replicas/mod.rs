//! A plan that evens out the first few replicas as well as the owners.
//!
//! The ring is cut into *parts*, each with one list of replicas, its *members*: the owner and then
//! the *followers*. `owners` and `followers` change members until each server has its share, while
//! every part keeps different servers in enough different zones. `steps` undoes what a bound does not
//! allow, and `markers` turns the parts back into points.

mod chain;
mod followers;
mod goal;
mod layout;
mod markers;
mod owners;
mod steps;
mod turns;

use super::borders;
use super::draft::Draft;
use super::outcome::Plan;
use super::quotas::Quotas;
use super::spans::Span;
use crate::measure::fair_copies;
use crate::report::error::{Error, ErrorKind};
use crate::report::memory::ensure_room;
use crate::ring::{Groups, Ring};
use goal::{Goal, VACANT};
use layout::{Layout, Part};

/// A server that is over its share of the copies by less than this fraction has that share.
const NEAR: f64 = 0.001;
/// How much of an even spread a follower may have, at first and in later plans.
const TOLERATED_PERCENT: [u64; 2] = [125, 175];

/// How far a round has got.
#[derive(Clone, Copy, PartialEq)]
enum Progress {
    /// The bound allows no change.
    None,
    /// The bound held back changes of this price, in values.
    Partial { left: u64 },
    /// It made all that it found, but another round may find more.
    Whole,
    /// Another round would change nothing.
    Settled,
}

struct Round {
    plan: Plan,
    ring: Ring,
    progress: Progress,
}

impl Draft<'_> {
    fn round(&mut self) -> Result<Round, Error> {
        let (weights, space) = (self.wishes.weights(), self.arcs.space);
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
        let goal = Goal::new(quotas.applied_to(&holdings), &holdings, &fair, zones, count, space);

        let mut parts = self.parts(count, goal.shortest);
        let (points, progress) = loop {
            match self.rearranged(parts.clone(), &goal, &holdings) {
                (Some(points), _)
                    if points.iter().map(Vec::len).sum::<usize>() > self.most_points =>
                {
                    self.is_crowded = true;
                    if self.max_move < 1.0 || !thin_out(&mut parts) {
                        return Err(ErrorKind::ResultTooLarge.into());
                    }
                }
                outcome => break outcome,
            }
        };
        self.state.is_unfinished = matches!(progress, Progress::None | Progress::Partial { .. });
        let (plan, ring) =
            self.finish(points.unwrap_or_else(|| self.points()), quotas.total(), None)?;
        // Thinning again would undo what a further round gained.
        let is_final = self.is_crowded && progress == Progress::Whole;
        Ok(Round { plan, ring, progress: if is_final { Progress::Settled } else { progress } })
    }

    /// Each server's fraction of the keys, as a holder of one of their copies; and its zone.
    fn fair_copies(&self) -> Result<(Vec<f64>, Vec<u32>), Error> {
        // No server has points yet, and the zones do not depend on them.
        let mut zones = Groups::new(&self.wishes.servers, &[])?.zones;
        zones.resize(self.wishes.servers.len(), 0);
        Ok((fair_copies(&self.wishes.weights(), &zones, self.state.replicas), zones))
    }

    /// The ring in use, without its markers.
    fn parts(&self, count: usize, shortest: u64) -> Vec<Part> {
        let part = |(first, last, replicas): (u32, u32, Vec<usize>)| {
            let [start, end] = [first.into(), u64::from(last) + 1]
                .map(|position| self.arcs.space.values_below(position));
            let mut members: Vec<usize> =
                replicas.into_iter().map(|server| self.wishes.places[0][server]).collect();
            members.resize(count, VACANT);
            Part { start, length: end - start, before: members.clone(), members }
        };
        let mut parts: Vec<Part> =
            self.ring.replica_ranges(count).map(part).filter(|part| part.length > 0).collect();
        markers::join(&mut parts, |_| false);
        markers::join(&mut parts, |part| part.length < shortest);
        if parts.len() > 1 && parts[0].length < shortest {
            let first = parts.remove(0);
            (parts[0].start, parts[0].length) = (0, parts[0].length + first.length);
        }
        parts
    }

    /// Each server's points, unless they are to stay as they are.
    fn rearranged(
        &self,
        parts: Vec<Part>,
        goal: &Goal,
        holdings: &[u64],
    ) -> (Option<Vec<Vec<u32>>>, Progress) {
        match self.balanced(Layout::new(parts, goal), holdings) {
            Some(parts) => self.within_the_bound(parts, goal),
            None => (None, Progress::Settled),
        }
    }

    /// The parts once every share is fair. `None` if nothing would be gained.
    fn balanced(&self, mut layout: Layout<'_>, holdings: &[u64]) -> Option<Vec<Part>> {
        let (goal, old) = (layout.goal, &self.ring.list().state);
        let was_balanced = old.replicas == self.state.replicas && !old.is_unfinished;
        layout.vacate_the_unfit();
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
        layout.vacate_the_uneven(TOLERATED_PERCENT[usize::from(was_balanced)]);
        layout.balance_followers();
        // Where the zones allow no even spread, every step would try for one anew, and none be the
        // last. So a later step spreads followers only if that gains a twentieth.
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

    /// The points for as much of the change as one step may make.
    fn within_the_bound(
        &self,
        mut parts: Vec<Part>,
        goal: &Goal,
    ) -> (Option<Vec<Vec<u32>>>, Progress) {
        let has_gaps = self.arcs.space.has_gaps();
        let for_markers = if has_gaps { 0 } else { 2 * goal.shortest * parts.len() as u64 };
        let price = steps::price_of(&parts);
        if self.max_move == 1.0 || price[0].max(price[1]) + for_markers <= self.last_allowance() {
            return (Some(self.points_of(parts, goal, true)), Progress::Whole);
        }
        if self.allowance <= for_markers {
            // A pool that is even already has nothing left to do.
            return (None, if price == [0, 0] { Progress::Settled } else { Progress::None });
        }
        steps::hold_back(&mut parts, self.allowance - for_markers, goal);
        let paid = steps::price_of(&parts);
        let progress = match (price[0] - paid[0]).max(price[1] - paid[1]) {
            0 => Progress::Whole,
            _ if paid == [0, 0] => return (None, Progress::None),
            left => Progress::Partial { left },
        };
        (Some(self.points_of(parts, goal, progress == Progress::Whole)), progress)
    }

    fn points_of(&self, mut parts: Vec<Part>, goal: &Goal, is_last_step: bool) -> Vec<Vec<u32>> {
        let (space, markers) = (self.arcs.space, markers::arrange(&mut parts, &goal.zones));
        let mut spans: Vec<Span> = parts
            .iter()
            .map(|part| Span {
                start: part.start,
                end: part.start + part.length,
                owner: part.members[0],
            })
            .collect();
        if is_last_step {
            let mut surplus: Vec<i64> = goal.to_own.iter().map(|&owned| -(owned as i64)).collect();
            for (part, &markers) in parts.iter().zip(&markers) {
                let markers = if space.has_gaps() { 0 } else { markers };
                surplus[part.members[0]] += (part.length - markers as u64) as i64;
                part.members[1..=markers].iter().for_each(|&member| surplus[member] += 1);
            }
            borders::even_out(&mut spans, &mut surplus, goal.shortest);
        }
        let mut points = vec![Vec::new(); goal.to_own.len()];
        for ((part, span), markers) in parts.iter().zip(spans).zip(markers) {
            for (&member, after) in part.members.iter().zip((0..=markers as u32).rev()) {
                points[member].push(space.point_before(span.end) - after);
            }
        }
        points
    }

    /// The zones whose servers must hold the most for their weight, if that is more than others do.
    fn short_zones(&self, fair: &[f64], zones: &[u32]) -> Vec<String> {
        let mut totals = vec![(0.0, 0.0, None); zones.len()];
        for ((server, part), &zone) in self.wishes.servers.iter().zip(fair).zip(zones) {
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
