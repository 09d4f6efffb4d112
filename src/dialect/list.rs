//! A pool before it becomes a ring: its servers, with their dialect.

use std::ops::Range;

use crate::dialect::Dialect;
use crate::list::{Server, State};
use crate::report::warning::Warning;

#[derive(Clone, Debug, Default)]
pub struct List {
    pub dialect: Dialect,
    pub servers: Vec<Server>,
    /// The line of each server; empty if the list did not come from text.
    pub lines: Vec<usize>,
    pub warnings: Vec<Warning>,
    pub state: State,
}

impl List {
    pub fn new(dialect: Dialect, servers: Vec<Server>) -> Self {
        Self { dialect, servers, ..Self::default() }
    }

    /// As the dialect takes them.
    pub fn weights(&self) -> impl Iterator<Item = u64> {
        self.servers.iter().map(|server| self.dialect.rules.weight_of(server))
    }

    /// The total weight of each of `count` groups, given each server's.
    pub fn weights_by(&self, groups: &[usize], count: usize) -> Vec<u64> {
        let mut totals = vec![0_u64; count];
        for (weight, &group) in self.weights().zip(groups) {
            totals[group] = totals[group].saturating_add(weight);
        }
        totals
    }

    pub fn line_of(&self, server: usize) -> Option<usize> {
        self.lines.get(server).copied()
    }

    /// The original can find several servers on one long line.
    pub fn servers_on(&self, line: usize) -> Range<usize> {
        self.lines.partition_point(|&other| other < line)
            ..self.lines.partition_point(|&other| other <= line)
    }
}
