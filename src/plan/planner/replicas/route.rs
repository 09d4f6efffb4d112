//! The way from a ring to its full plan, on which every step is a valid ring.
//!
//! Each part goes straight to its last members, so that no copy is made twice. But the ring puts a
//! key on as many servers and zones as it can, so some copies are made all at once. There are four
//! *legs*, and as a rule only the last has anything to do:
//!
//! 1. At once: each part gets any server or zone that it would otherwise lack. Its owner stays.
//! 2. In steps: servers that the ring would use for every key, and that are leaving, give up owning.
//! 3. At once: those servers go.
//! 4. In steps: the rest.
//!
//! A leg takes the ring in stripes, in a scattered order, so that all servers advance together.

use std::collections::HashSet;

use super::goal::VACANT;
use super::layout::Part;

const STRIPE_BITS: u32 = 9;
const IS_AT_ONCE: [bool; 4] = [true, false, true, false];

/// What a change takes of the bound, in values: the copies made, and the keys moved.
pub type Price = [u64; 2];

/// How many members each part has, and in how many zones.
#[derive(Clone, Copy, PartialEq)]
struct Spread {
    servers: usize,
    zones: usize,
}

/// A place on the route: so many values into a part, on a leg.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Place {
    leg: usize,
    part: usize,
    done: u64,
}

impl Place {
    pub fn is_end(self) -> bool {
        self.leg == IS_AT_ONCE.len()
    }
}

pub struct Step {
    pub end: Place,
    pub price: Price,
    /// The copies that it had to make all at once.
    pub forced: u64,
}

pub struct Route<'a> {
    parts: Vec<Part>,
    /// For each value of each part, on each leg.
    prices: Vec<[Price; 4]>,
    zones: &'a [u32],
    /// The servers of either ring.
    present: Vec<usize>,
    meanwhile: Spread,
    at_last: Spread,
    /// Whether a server's going lessens the spread.
    goes_at_once: Vec<bool>,
}

impl<'a> Route<'a> {
    pub fn new(old: &[Part], new: &[Part], zones: &'a [u32], count: usize) -> Self {
        let parts = overlaid(old, new);
        let servers_in = |members: &dyn Fn(&Part) -> &[usize]| {
            let mut is_in = vec![false; zones.len()];
            parts.iter().flat_map(members).for_each(|&server| is_in[server] = true);
            is_in
        };
        let (had, stays) = (servers_in(&|part| &part.before), servers_in(&|part| &part.members));
        let present: Vec<usize> = (0..zones.len()).filter(|&one| had[one] || stays[one]).collect();
        let staying: Vec<usize> = (0..zones.len()).filter(|&one| stays[one]).collect();
        let zones_of =
            |servers: &[usize]| servers.iter().map(|&one| zones[one]).collect::<HashSet<_>>();
        let [meanwhile, at_last] = [&present, &staying].map(|servers| Spread {
            servers: count.min(servers.len()),
            zones: count.min(zones_of(servers).len()),
        });
        let zones_left = zones_of(&staying);
        let goes_at_once = (0..zones.len()).map(|one| {
            (meanwhile.servers > at_last.servers && !stays[one])
                || (meanwhile.zones > at_last.zones && !zones_left.contains(&zones[one]))
        });
        let goes_at_once = goes_at_once.collect();
        let mut route =
            Self { parts, prices: Vec::new(), zones, present, meanwhile, at_last, goes_at_once };
        let prices_of = |part: &Part| {
            let stops = route.stops(part);
            [0, 1, 2, 3].map(|leg| price(&stops[leg], &stops[leg + 1]))
        };
        route.prices = route.parts.iter().map(prices_of).collect();
        route
    }

    /// A part's members at the start, and after each leg.
    fn stops(&self, part: &Part) -> [Vec<usize>; 5] {
        let last = &part.members;
        let filled = self.completed(part.before[0], &part.before, last, self.meanwhile);
        let mut drained = filled.clone();
        if self.goes_at_once[filled[0]] {
            let kept = || filled.iter().filter(|member| last.contains(member));
            drained = self.completed(last[0], &filled, last, self.meanwhile);
            // Rather than drop a copy that is needed later, the keys change owner twice.
            if let Some(&owner) = kept().find(|member| !drained.contains(member)) {
                drained = self.completed(owner, &filled, last, self.meanwhile);
            }
        }
        let rest: Vec<usize> =
            drained.iter().copied().filter(|&member| !self.goes_at_once[member]).collect();
        let dropped = self.completed(rest[0], &rest, last, self.at_last);
        [part.before.clone(), filled, drained, dropped, last.clone()]
    }

    /// Members with this owner and spread: as many as can be of `now`, and then of `last`.
    fn completed(&self, owner: usize, now: &[usize], last: &[usize], spread: Spread) -> Vec<usize> {
        let kept = now.iter().filter(|member| last.contains(member));
        let candidates = kept.chain(now).chain(last).chain(&self.present).copied();
        let mut members = vec![owner];
        for (size, wants_a_zone) in [(spread.zones, true), (spread.servers, false)] {
            let mut candidates = candidates.clone();
            while members.len() < size {
                let is_alike = |one: usize, other: usize| {
                    one == other || (wants_a_zone && self.zones[one] == self.zones[other])
                };
                let found = candidates.find(|&new| !members.iter().any(|&old| is_alike(old, new)));
                let Some(found) = found else { break };
                members.push(found);
            }
        }
        let is_same = owner == now[0]
            && members.len() == now.len()
            && members.iter().all(|member| now.contains(member));
        if is_same { now.to_vec() } else { members }
    }

    /// Goes as far as the allowance pays for.
    pub fn step(&self, from: Place, allowance: u64) -> Step {
        let mut step = Step { end: from, price: [0, 0], forced: 0 };
        while !step.end.is_end() {
            let Place { leg, part, done } = step.end;
            let (price, rest) = (self.prices[part][leg], self.parts[part].length - done);
            let affords = |kind: usize| {
                allowance.saturating_sub(step.price[kind]).checked_div(price[kind]).unwrap_or(rest)
            };
            let taken = if IS_AT_ONCE[leg] { rest } else { rest.min(affords(0)).min(affords(1)) };
            step.price = [0, 1].map(|kind| step.price[kind] + taken * price[kind]);
            step.forced += if IS_AT_ONCE[leg] { taken * price[0] } else { 0 };
            if taken < rest {
                step.end.done += taken;
                break;
            }
            let next = (part + 1) % self.parts.len();
            step.end = Place { leg: leg + usize::from(next == 0), part: next, done: 0 };
        }
        step
    }

    /// The ring at a place short of the end.
    pub fn parts_at(&self, place: Place) -> Vec<Part> {
        let mut parts = Vec::with_capacity(self.parts.len() + 1);
        for (index, part) in self.parts.iter().enumerate() {
            let stops = self.stops(part);
            let done = if index == place.part {
                place.done
            } else {
                part.length * u64::from(index < place.part)
            };
            let pieces = [(0, done, place.leg + 1), (done, part.length - done, place.leg)];
            for (offset, length, stop) in pieces.into_iter().filter(|piece| piece.1 > 0) {
                let members = stops[stop].clone();
                parts.push(Part {
                    start: part.start + offset,
                    length,
                    members,
                    before: Vec::new(),
                });
            }
        }
        parts.sort_unstable_by_key(|part| part.start);
        parts
    }

    /// The price of the whole route, and of going straight to its end.
    pub fn prices(&self) -> [Price; 2] {
        let straight = |kind: usize| {
            let of_part = |part: &Part| part.length * price(&part.before, &part.members)[kind];
            self.parts.iter().map(of_part).sum()
        };
        [self.step(Place::default(), u64::MAX).price, [0, 1].map(straight)]
    }
}

fn price(old: &[usize], new: &[usize]) -> Price {
    let copies = new.iter().filter(|member| !old.contains(member)).count();
    [copies as u64, u64::from(old[0] != new[0])]
}

/// Parts cut at the borders of both rings and of the stripes, with the members of each ring.
fn overlaid(old: &[Part], new: &[Part]) -> Vec<Part> {
    let members = |part: &Part| part.members.iter().copied().filter(|&one| one != VACANT).collect();
    let width = old.iter().map(|part| part.length).sum::<u64>().div_ceil(1 << STRIPE_BITS);
    let mut start = 0;
    let (mut old, mut new, mut parts) = (old.iter().peekable(), new.iter().peekable(), Vec::new());
    while let Some((&from, &to)) = old.peek().zip(new.peek()) {
        let end =
            (from.start + from.length).min(to.start + to.length).min((start / width + 1) * width);
        parts.push(Part {
            start,
            length: end - start,
            members: members(to),
            before: members(from),
        });
        old.next_if(|part| part.start + part.length == end);
        new.next_if(|part| part.start + part.length == end);
        start = end;
    }
    parts.sort_by_key(|part| (part.start / width).reverse_bits());
    parts
}
