//! A ring's shares, as the table, the JSON and the picture give them.

use ketama::{Ring, Share};
use serde::Serialize;

use crate::output::counted;

#[derive(Serialize)]
pub struct Report<'a> {
    pub dialect: String,
    pub points: usize,
    pub peak_to_mean: f64,
    pub peak_to_fair: f64,
    pub servers: Vec<Row<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuum: Option<Vec<Point<'a>>>,
}

#[derive(Serialize)]
pub struct Row<'a> {
    pub address: &'a str,
    pub name: Option<&'a str>,
    pub weight: u64,
    pub points: usize,
    pub share: f64,
    pub fair_share: f64,
}

#[derive(Serialize)]
pub struct Point<'a> {
    pub position: u32,
    pub address: &'a str,
}

impl<'a> Report<'a> {
    pub fn new(ring: &'a Ring) -> Self {
        let shares = ring.shares();
        let rows = ring.servers().iter().zip(&shares).map(|(server, share)| Row {
            address: server.address(),
            name: server.name(),
            weight: server.weight(),
            points: share.points,
            share: share.actual,
            fair_share: share.fair,
        });
        Self {
            dialect: ring.dialect().to_string(),
            points: ring.points().len(),
            peak_to_mean: Share::peak_to_mean(&shares),
            peak_to_fair: Share::peak_to_fair(&shares),
            servers: rows.collect(),
            continuum: None,
        }
    }

    /// The share that a full-length bar stands for.
    pub fn scale(&self) -> f64 {
        self.servers.iter().map(|row| row.share.max(row.fair_share)).fold(0.0, f64::max)
    }

    pub fn summary(&self) -> String {
        let Self { dialect, points, peak_to_mean, peak_to_fair, .. } = self;
        let servers = counted(self.servers.len(), "server");
        format!(
            "{servers}, {points} points, dialect {dialect}; peak/mean {peak_to_mean:.3}, peak/fair {peak_to_fair:.3}"
        )
    }
}
