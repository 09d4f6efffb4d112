//! A ring that can be cut and handed round: a circular list of arcs, measured in hash values.

use super::spans::Span;
use crate::dialect::Space;
use crate::ring::Ring;

#[derive(Clone, Copy)]
pub struct Arc {
    /// It may wrap past the last value.
    pub start: u64,
    /// 0 once a neighbour has absorbed it.
    pub length: u64,
    pub owner: usize,
    pub previous: usize,
    pub next: usize,
}

/// Neighbours always have different owners.
#[derive(Clone)]
pub struct Arcs {
    pub all: Vec<Arc>,
    /// How many have not been absorbed.
    pub count: usize,
    pub space: Space,
}

impl Arcs {
    /// `owners` has the number here of each of the ring's servers.
    pub fn of(ring: &Ring, owners: &[usize]) -> Self {
        let space = ring.keying().space();
        let spans = ring.ranges().map(|range| Span {
            start: space.values_below(range.first.into()),
            end: space.values_below(u64::from(range.last) + 1),
            owner: owners[range.server],
        });
        Self::new(spans, space)
    }

    /// The spans ascend, and cover the space.
    pub fn new(spans: impl IntoIterator<Item = Span>, space: Space) -> Self {
        let mut all: Vec<Arc> = Vec::new();
        for Span { start, end, owner } in spans {
            let (length, index) = (end - start, all.len());
            match all.last_mut() {
                _ if length == 0 => {}
                Some(last) if last.owner == owner => last.length += length,
                _ => all.push(Arc {
                    start,
                    length,
                    owner,
                    previous: index.wrapping_sub(1),
                    next: index + 1,
                }),
            }
        }
        let last = all.len() - 1;
        (all[0].previous, all[last].next) = (last, 0);
        let mut arcs = Self { count: all.len(), all, space };
        arcs.join_next(last);
        arcs
    }

    /// Hands `length` values, from `offset` into an arc, to another server. Returns the arcs that
    /// are left of it.
    pub fn hand_over(
        &mut self,
        arc: usize,
        offset: u64,
        length: u64,
        taker: usize,
    ) -> impl Iterator<Item = usize> {
        let (before, piece) =
            if offset > 0 { (Some(arc), self.split(arc, offset)) } else { (None, arc) };
        let after = (length < self.all[piece].length).then(|| self.split(piece, length));
        self.all[piece].owner = taker;
        self.join_next(piece);
        self.join_next(self.all[piece].previous);
        // What is left of an arc that was the whole circle is one piece.
        if let Some(after) = after {
            self.join_next(after);
        }
        before.into_iter().chain(after).filter(|&arc| self.all[arc].length > 0)
    }

    /// Returns the second part.
    fn split(&mut self, arc: usize, length: u64) -> usize {
        let (whole, second) = (self.all[arc], self.all.len());
        let start = (whole.start + length) % self.space.values;
        self.all.push(Arc { start, length: whole.length - length, previous: arc, ..whole });
        self.all[whole.next].previous = second;
        (self.all[arc].length, self.all[arc].next) = (length, second);
        self.count += 1;
        second
    }

    fn join_next(&mut self, arc: usize) {
        let next = self.all[arc].next;
        let Arc { owner, length, next: beyond, .. } = self.all[next];
        if next != arc && owner == self.all[arc].owner {
            self.all[arc].length += length;
            (self.all[arc].next, self.all[beyond].previous, self.all[next].length) =
                (beyond, arc, 0);
            self.count -= 1;
        }
    }

    pub fn live(&self) -> impl Iterator<Item = &Arc> {
        self.all.iter().filter(|arc| arc.length > 0)
    }

    /// Ascending, with the arc that wraps as two.
    pub fn spans(&self) -> Vec<Span> {
        let mut spans = Vec::new();
        for &Arc { start, length, owner, .. } in self.live() {
            let end = (start + length).min(self.space.values);
            spans.push(Span { start, end, owner });
            if end < start + length {
                spans.push(Span { start: 0, end: start + length - end, owner });
            }
        }
        spans.sort_unstable_by_key(|span| span.start);
        spans
    }

    /// How many values each server has.
    pub fn holdings(&self, servers: usize) -> Vec<u64> {
        let mut holdings = vec![0; servers];
        self.live().for_each(|arc| holdings[arc.owner] += arc.length);
        holdings
    }

    /// Each server's points, ascending: one at the end of each of its arcs.
    pub fn points(&self, servers: usize) -> Vec<Vec<u32>> {
        let mut points = vec![Vec::new(); servers];
        for arc in self.live() {
            // A whole circle has no end of its own, and must be written alike each time.
            let start = if self.count == 1 { 0 } else { arc.start };
            let last = (start + arc.length - 1) % self.space.values;
            points[arc.owner].push(self.space.point_before(last + 1));
        }
        points.iter_mut().for_each(|own| own.sort_unstable());
        points
    }
}
