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
    #[inline(always)]
    pub fn new(circle: &'a Circle, direction: Direction, position: u32) -> Self {
        let start = match position.checked_add((direction == Direction::Down).into()) {
            Some(above) => circle.count_below(above),
            None => circle.len(),
        };
        Self { circle, direction, position, unvisited: start..start + circle.len() }
    }

    /// From the same position, on another circle. On that circle already, it just goes on.
    pub fn move_to(&mut self, circle: &'a Circle) {
        if !std::ptr::eq(self.circle, circle) {
            *self = Self::new(circle, self.direction, self.position);
        }
    }

    #[inline(always)]
    pub fn next_server(&mut self) -> Option<usize> {
        Some(self.circle.server(self.next()?))
    }

    #[inline(always)]
    pub fn servers(&mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(|| self.next_server())
    }

    #[inline]
    fn wrapped(&self, index: usize) -> usize {
        index.min(index.wrapping_sub(self.circle.len()))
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

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if self.unvisited.is_empty() {
            return None;
        }
        let goes_down = match self.direction {
            Direction::Up => false,
            Direction::Down => true,
            Direction::Nearest => matches!(self.distances(), (below, above) if below <= above),
        };
        // Which point is the nearer is a coin's toss, so there is no branch on it.
        let index = [self.unvisited.start, self.unvisited.end - 1][usize::from(goes_down)];
        self.unvisited.end -= usize::from(goes_down);
        self.unvisited.start += usize::from(!goes_down);
        Some(self.wrapped(index))
    }
}
