//! A ring's shares, as the table, the JSON and the picture give them.

use ketama::{Ring, Share, Traffic};
use serde::{Serialize, Serializer};

use crate::io::output::counted;
use crate::logs::Total;

const HOT_KEYS_SHOWN: usize = 10;

#[derive(Serialize)]
pub struct Report<'a> {
    pub dialect: String,
    pub fingerprint: &'a str,
    pub points: usize,
    pub peak_to_mean: f64,
    pub peak_to_fair: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traffic: Option<Requests<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<Replicas>,
    pub servers: Vec<Row<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuum: Option<Continuum<'a>>,
}

#[derive(Serialize)]
pub struct Row<'a> {
    pub address: &'a str,
    pub name: Option<&'a str>,
    pub weight: u64,
    pub points: usize,
    pub share: f64,
    pub fair_share: f64,
    pub zone: Option<&'a str>,
    /// Its fraction of the requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<f64>,
    /// Its fraction of the copies, and the fair one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replica_share: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fair_replica_share: Option<f64>,
}

#[derive(Serialize)]
pub struct Replicas {
    pub count: u32,
    pub peak_to_fair: f64,
}

#[derive(Serialize)]
pub struct Requests<'a> {
    pub requests: u64,
    /// What `requests` counts.
    pub unit: &'static str,
    pub layout: &'static str,
    pub peak_to_fair: f64,
    pub hottest: Vec<HotKey<'a>>,
}

#[derive(Serialize)]
pub struct HotKey<'a> {
    pub key: String,
    pub requests: u64,
    pub address: &'a str,
}

/// Written a point at a time, since there may be millions.
pub struct Continuum<'a>(pub &'a Ring);

#[derive(Serialize)]
struct Point<'a> {
    position: u32,
    address: &'a str,
}

impl Serialize for Continuum<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.points().map(|point| Point {
            position: point.position,
            address: self.0.servers()[point.server].shown_address(),
        }))
    }
}

impl Row<'_> {
    /// `None` for a server of weight 0.
    pub fn over_fair(&self, fraction: f64) -> Option<f64> {
        (self.fair_share > 0.0).then(|| fraction / self.fair_share)
    }
}

impl<'a> Report<'a> {
    pub fn new(ring: &'a Ring) -> Self {
        let shares = ring.shares();
        let rows = ring.servers().iter().zip(&shares).map(|(server, share)| Row {
            address: server.shown_address(),
            name: server.name(),
            weight: server.weight(),
            points: share.points,
            share: share.actual,
            fair_share: share.fair,
            zone: server.zone(),
            load: None,
            replica_share: None,
            fair_replica_share: None,
        });
        Self {
            dialect: ring.dialect().to_string(),
            fingerprint: ring.fingerprint(),
            points: ring.points().len(),
            peak_to_mean: Share::peak_to_mean(&shares),
            peak_to_fair: Share::peak_to_fair(&shares),
            servers: rows.collect(),
            continuum: None,
            traffic: None,
            replicas: None,
        }
    }

    pub fn add_traffic(&mut self, ring: &Ring, traffic: &Traffic, total: Total) {
        let Total { unit, layout, .. } = total;
        let requests: u64 = traffic.loads().iter().sum();
        let mut loads = ring.shares();
        for ((row, share), &load) in self.servers.iter_mut().zip(&mut loads).zip(traffic.loads()) {
            share.actual = load as f64 / requests as f64;
            row.load = Some(share.actual);
        }
        let hottest = traffic.hottest(HOT_KEYS_SHOWN).into_iter().map(|hot| HotKey {
            key: total.whole_key(&hot.key),
            requests: hot.requests,
            address: self.servers[hot.server].address,
        });
        self.traffic = Some(Requests {
            requests,
            unit,
            layout,
            peak_to_fair: Share::peak_to_fair(&loads),
            hottest: hottest.collect(),
        });
    }

    pub fn add_replicas(&mut self, ring: &Ring, count: u32) {
        let shares = ring.replica_shares(count as usize);
        for (row, share) in self.servers.iter_mut().zip(&shares) {
            (row.replica_share, row.fair_replica_share) = (Some(share.actual), Some(share.fair));
        }
        self.replicas = Some(Replicas { count, peak_to_fair: Share::peak_to_fair(&shares) });
    }

    pub fn summary(&self) -> String {
        let Self { dialect, points, peak_to_fair, .. } = self;
        let servers = counted(self.servers.len(), "server");
        format!(
            "{servers}, {points} points, dialect {dialect}; the fullest has {peak_to_fair:.3} times its fair share"
        )
    }
}
