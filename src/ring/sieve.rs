//! Dropping the points that play no part for some known positions.

use super::buckets::WINDOW;
use super::circle::Circle;
use crate::memory::try_filled;
use crate::report::error::ErrorKind;

/// Only the lowest and the highest points between two known positions can own either. So it passes
/// each point that is one of those so far: a few for each gap, however many come.
pub struct Sieve {
    known: Circle,
    /// For each gap.
    extremes: Vec<(u32, u32)>,
}

impl Sieve {
    pub fn new(mut positions: Vec<u32>) -> Result<Self, ErrorKind> {
        let count = positions.len();
        positions.extend([0; WINDOW]);
        let known = Circle::new(positions, &[count as u32])?;
        Ok(Self { known, extremes: try_filled((u32::MAX, 0), count + 1)? })
    }

    /// Moves the points that pass to the front, and returns their number.
    pub fn sift(&mut self, points: &mut [u32]) -> u32 {
        let mut passed = 0;
        for index in 0..points.len() {
            let point = points[index];
            let (lowest, highest) = &mut self.extremes[self.known.count_below(point)];
            if point <= *lowest || point >= *highest {
                (*lowest, *highest) = (point.min(*lowest), point.max(*highest));
                points[passed] = point;
                passed += 1;
            }
        }
        passed as u32
    }
}
