//! Moving round the circle in a dialect's direction.

use super::circle::Circle;
use crate::dialect::Direction;

/// Every point's index once, in the order in which a position would reach them as the earlier
/// ones were taken away.
#[derive(Clone)]
pub struct Walk<'a> {
    circle: &'a Circle,
    direction: Direction,
    position: u32,
    /// The points not yet visited, as a range that runs upwards once round from the position and
    /// is taken from either end. Indexes past the last point wrap.
    unvisited: std::ops::Range<usize>,
}

impl<'a> Walk<'a> {
    #[inline]
    pub fn new(circle: &'a Circle, direction: Direction, position: u32) -> Self {
        let start = match direction {
            Direction::Up | Direction::Nearest => circle.count_below(position),
            Direction::Down => {
                position.checked_add(1).map_or(circle.len(), |above| circle.count_below(above))
            }
        };
        Self { circle, direction, position, unvisited: start..start + circle.len() }
    }

    #[inline]
    fn wrapped(&self, index: usize) -> usize {
        index.checked_sub(self.circle.len()).unwrap_or(index)
    }

    /// How far away the next points are: below and above.
    #[inline]
    fn distances(&self) -> (u32, u32) {
        let position_of = |index| self.circle.position(self.wrapped(index));
        let (below, above) =
            (position_of(self.unvisited.end - 1), position_of(self.unvisited.start));
        (self.position.wrapping_sub(below), above.wrapping_sub(self.position))
    }

    /// A position at or after this one, up to which every position starts at the same point.
    pub fn end_of_arc(&self) -> u32 {
        let (below, above) = self.distances();
        self.position.saturating_add(match self.direction {
            Direction::Down => above.wrapping_sub(1),
            Direction::Nearest if below <= above => (above - below) / 2,
            Direction::Up | Direction::Nearest => above,
        })
    }
}

impl Iterator for Walk<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if self.unvisited.is_empty() {
            return None;
        }
        let goes_down = match self.direction {
            Direction::Up => false,
            Direction::Down => true,
            Direction::Nearest => matches!(self.distances(), (below, above) if below <= above),
        };
        let index = if goes_down { self.unvisited.next_back() } else { self.unvisited.next() }?;
        Some(self.wrapped(index))
    }
}
