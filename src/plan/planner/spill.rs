//! How evenly a failed server's keys would spread: each of its arcs spills onto the next one's owner.

use super::arcs::Arcs;

/// Beyond this, pairs of servers share a cell, which only blurs the judgement.
const MOST_CELLS: usize = 2_000_003;

/// An owner, and a length in typical arcs.
pub type Stretch = (usize, f64);

pub struct Spill {
    /// For each failing server and survivor, how much the one would pass to the other.
    cells: Vec<f64>,
    /// For each server, the mean holding over its own; 0 if it is to hold nothing.
    lightness: Vec<f64>,
    /// Somewhat more than a cell holds when the spread is even.
    tolerated: f64,
}

impl Spill {
    /// `holdings` are those that the plan leads to.
    pub fn new(arcs: &Arcs, holdings: &[u64], typical_length: u64) -> Self {
        let mean =
            arcs.space.values as f64 / holdings.iter().filter(|&&held| held > 0).count() as f64;
        let lightness =
            holdings.iter().map(|&held| if held > 0 { mean / held as f64 } else { 0.0 });
        let cells = vec![0.0; holdings.len().saturating_mul(holdings.len()).min(MOST_CELLS)];
        let tolerated = mean * mean / arcs.space.values as f64 / typical_length as f64 + 10.0;
        let mut spill = Self { cells, lightness: lightness.collect(), tolerated };
        for arc in arcs.live() {
            spill.add(
                arc.owner,
                arcs.all[arc.next].owner,
                arc.length as f64 / typical_length as f64,
            );
        }
        spill
    }

    /// Puts one run of stretches in place of another with the same last owner. Returns the change
    /// in a cost that is least when every survivor gains in proportion to its share.
    pub fn replace(&mut self, old: &[Stretch], new: &[Stretch]) -> f64 {
        let mut change = 0.0;
        for (run, sign) in [(old, -1.0), (new, 1.0)] {
            for (index, &(owner, length)) in
                run.iter().enumerate().filter(|(_, stretch)| stretch.1 > 0.0)
            {
                let heir = run[index + 1..].iter().find(|later| later.0 != owner && later.1 > 0.0);
                change += heir.map_or(0.0, |heir| self.add(owner, heir.0, sign * length));
            }
        }
        change
    }

    fn add(&mut self, failing: usize, survivor: usize, length: f64) -> f64 {
        let pair = failing as u64 * self.lightness.len() as u64 + survivor as u64;
        let cell = &mut self.cells[(pair % MOST_CELLS as u64) as usize];
        let before = std::mem::replace(cell, *cell + length);
        let lightness = self.lightness[failing] * self.lightness[survivor];
        // The second term is felt only well above an even spread, and then outweighs any saving of arcs.
        let cost = |spilt: f64| {
            let excess = spilt * lightness / self.tolerated;
            spilt * spilt * lightness * (1.0 + excess * excess)
        };
        cost(*cell) - cost(before)
    }
}
