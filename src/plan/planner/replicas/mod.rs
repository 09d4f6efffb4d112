//! A plan that evens out the first few replicas as well as the owners.

mod chain;
mod followers;
mod goal;
mod layout;
mod markers;
mod owners;
mod turns;

use super::borders;
use super::draft::Draft;
use super::outcome::{Plan, ReplicaPlan};
use super::quotas::Quotas;
use super::spans::Span;
use crate::hash::avalanche;
use crate::measure::fair_copies;
use crate::report::error::{Error, ErrorKind};
use crate::report::memory::ensure_room;
use crate::ring::{Groups, Share};
use goal::{Goal, VACANT};
use layout::{Layout, Part};

/// A server within one part in this many of its share of the copies has it.
const NEAR: u64 = 1000;
/// How much of an even spread a follower may have, at first and in later plans.
const TOLERATED_PERCENT: [u64; 2] = [125, 175];

/// Each server's points, and how many values would still have to change their replicas.
type Outcome = (Option<Vec<Vec<u32>>>, u64);

impl Draft<'_> {
    pub fn plan_for_replicas(mut self) -> Result<Plan, Error> {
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
        let mut zones = Groups::new(&self.wishes.servers, &[])?.zones;
        zones.resize(weights.len(), 0);
        let (fair, holdings) =
            (fair_copies(&weights, &zones, count), self.arcs.holdings(weights.len()));
        let quotas = Quotas::to_balance(&holdings, &weights);
        let owned = (0..weights.len())
            .map(|server| holdings[server] + quotas.take[server] - quotas.give[server]);
        let goal = Goal::new(owned.collect(), &fair, zones, count, space);

        let mut parts = self.parts(count, goal.shortest);
        let (points, left) = loop {
            match self.rearranged(parts.clone(), &goal, &holdings) {
                (Some(points), _)
                    if points.iter().map(Vec::len).sum::<usize>() > self.most_points =>
                {
                    self.is_crowded = true;
                    thin_out(&mut parts)
                        .filter(|()| self.max_move == 1.0)
                        .ok_or(ErrorKind::ResultTooLarge)?;
                }
                outcome => break outcome,
            }
        };
        self.state.is_unfinished = left > 0;
        let steps = (left == 0 || points.is_some()).then(|| left.div_ceil(self.allowance.max(1)));
        let (plan, ring) =
            self.finish(points.unwrap_or_else(|| self.points()), quotas.total(), steps)?;
        let count = self.state.replicas;
        let replicas = ReplicaPlan {
            count,
            peak_to_fair: [&self.ring, &ring]
                .map(|ring| Share::peak_to_fair(&ring.replica_shares(count))),
            copies: self.ring.diff(&ring).copies(count),
            short_zones: self.short_zones(&fair, &goal.zones),
        };
        Ok(Plan { replicas: Some(replicas), ..plan })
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

    /// No points, if nothing is to change or may.
    fn rearranged(&self, parts: Vec<Part>, goal: &Goal, holdings: &[u64]) -> Outcome {
        let (mut layout, old) = (Layout::new(parts, goal), &self.ring.list().state);
        let is_new = old.replicas != self.state.replicas || old.is_unfinished;
        layout.vacate_the_unfit();
        let is_near = |(surplus, target): (&i64, &u64)| {
            surplus.unsigned_abs() <= target / NEAR + u64::from(*target > 0)
        };
        let is_whole = layout.parts.iter().all(|part| !part.members.contains(&VACANT));
        if !is_new
            && !self.is_crowded
            && is_whole
            && goal.owned == holdings
            && layout.copies.iter().zip(&goal.copies).all(is_near)
        {
            return (None, 0);
        }
        // What markers own now they will own again, more or less.
        for server in
            (0..holdings.len()).filter(|&server| !goal.is_leaving(server) && !self.is_crowded)
        {
            layout.owned[server] = holdings[server] as i64 - goal.owned[server] as i64;
        }
        layout.balance_owners();
        layout.vacate_the_uneven(TOLERATED_PERCENT[usize::from(!is_new)]);
        layout.fill_vacancies();
        layout.balance_followers();

        let (mut parts, space) = (layout.parts, self.arcs.space);
        let for_markers = if space.has_gaps() { 0 } else { 4 * goal.shortest * parts.len() as u64 };
        let (done, left) = match self.max_move {
            1.0 => (1, 0),
            _ => hold_back(&mut parts, self.allowance.saturating_sub(for_markers), goal.shortest),
        };
        if done == 0 && (left > 0 || self.allowance < for_markers.max(1)) {
            return (None, left);
        }
        (Some(self.points_of(parts, goal, left == 0)), left)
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
            let mut surplus: Vec<i64> = goal.owned.iter().map(|&owned| -(owned as i64)).collect();
            for (part, &markers) in parts.iter().zip(&markers) {
                let markers = if space.has_gaps() { 0 } else { markers };
                surplus[part.members[0]] += (part.length - markers as u64) as i64;
                part.members[1..=markers].iter().for_each(|&member| surplus[member] += 1);
            }
            borders::even_out(&mut spans, &mut surplus, goal.shortest);
        }
        let mut points = vec![Vec::new(); goal.owned.len()];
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

/// Undoes the changes beyond so many values. Returns how many are kept, and how many undone.
fn hold_back(parts: &mut Vec<Part>, allowance: u64, shortest: u64) -> (u64, u64) {
    let mut changed: Vec<usize> =
        (0..parts.len()).filter(|&part| parts[part].members != parts[part].before).collect();
    changed.sort_unstable_by_key(|&part| avalanche(parts[part].start as u32));
    let (mut done, mut left) = (0, 0);
    for index in changed {
        let (length, room) = (parts[index].length, allowance - done);
        if length <= room {
            done += length;
            continue;
        }
        let kept = Some(room.min(length - shortest)).filter(|&kept| kept >= shortest).unwrap_or(0);
        parts.extend((kept > 0).then(|| Part { length: kept, ..parts[index].clone() }));
        let part = &mut parts[index];
        (part.start, part.length, part.members) =
            (part.start + kept, length - kept, part.before.clone());
        (done, left) = (done + kept, left + length - kept);
    }
    (done, left)
}

/// Joins the shortest tenth of the parts to their neighbours. `None` if there are too few.
fn thin_out(parts: &mut Vec<Part>) -> Option<()> {
    let mut lengths: Vec<(u64, u64)> = parts.iter().map(|part| (part.length, part.start)).collect();
    let rank = Some(lengths.len() / 10).filter(|&rank| rank > 1)?;
    let bound = *lengths.select_nth_unstable(rank).1;
    markers::join(parts, |part| (part.length, part.start) < bound);
    Some(())
}
