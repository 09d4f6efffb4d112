//! A list as its dialect sees it: checked, added up and numbered.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};

use super::keying::Keying;
use super::rules::{BucketOrder, Direction, Layout, Member, Rules, Tie, Totals, ZeroWeight};
use super::{interleave, label};
use crate::hash::avalanche;
use crate::hash::rendezvous::Contenders;
use crate::list::Server;
use crate::memory::sorted;
use crate::report::error::ErrorKind;
use crate::report::limits::{MAX_POINTS, MAX_SERVERS};
use crate::report::quote::quote;

/// Why a list is refused, and which server is at fault.
pub type Refusal = (ErrorKind, Option<usize>);

pub struct Pool<'a> {
    rules: &'static Rules,
    servers: &'a [Server],
    pub totals: Totals,
    /// Each server's `Member::number` or first bucket; empty if the layout has neither.
    places: Vec<u32>,
}

impl<'a> Pool<'a> {
    pub fn new(
        rules: &'static Rules,
        keying: Keying,
        servers: &'a [Server],
    ) -> Result<Self, Refusal> {
        let mut totals = match servers.len() {
            0 => return Err((ErrorKind::NoServers, None)),
            count @ ..=MAX_SERVERS => {
                Totals { servers: count as u64, weight: 0, all_weigh_one: true, keying }
            }
            _ => return Err((ErrorKind::TooManyServers, None)),
        };
        for (index, server) in servers.iter().enumerate() {
            admit(rules, server).map_err(|kind| (kind, Some(index)))?;
            let weight = rules.weight_of(server);
            let total = totals.weight.checked_add(weight);
            totals.weight = total.ok_or((ErrorKind::TotalWeightTooLarge, Some(index)))?;
            totals.all_weigh_one &= weight == 1;
        }
        if totals.weight == 0 {
            return Err((ErrorKind::NoPoints, None));
        }
        let mut pool = Self { rules, servers, totals, places: Vec::new() };
        match rules.layout {
            Layout::Labels | Layout::Written => {}
            Layout::Ids => pool.assign_ids()?,
            Layout::Endpoints => pool.number_endpoints()?,
            Layout::Table(buckets) => pool.totals.keying = keying.with_buckets(buckets),
            Layout::Interleaved => pool.count_interleaved_buckets()?,
            Layout::BucketEach | Layout::BucketsByWeight => pool.deal_buckets()?,
        }
        Ok(pool)
    }

    pub fn member(&self, index: usize) -> Member<'_> {
        let (server, place) = (&self.servers[index], self.places.get(index).copied().unwrap_or(0));
        Member {
            label: self.rules.label_of(server),
            weight: self.rules.weight_of(server),
            written: server.points().map_or(&[], |points| &points.positions),
            number: place,
            buckets: place.into()..u64::from(place) + self.width(server),
            pool: &self.totals,
        }
    }

    /// As HAProxy does: a server without an id takes the first free one from its place on.
    fn assign_ids(&mut self) -> Result<(), Refusal> {
        let mut taken = HashSet::new();
        for (index, server) in self.servers.iter().enumerate() {
            if let Some(id) = server.id().filter(|&id| !taken.insert(id)) {
                let reason = "is given to two servers".into();
                return Err((
                    ErrorKind::BadOption { text: format!("id={id}"), reason },
                    Some(index),
                ));
            }
        }
        let mut next = 1;
        for server in self.servers {
            while server.id().is_none() && taken.contains(&next) {
                next += 1;
            }
            self.places.push(server.id().unwrap_or(next));
            next += 1;
        }
        Ok(())
    }

    /// As HAProxy does on a little-endian machine.
    fn number_endpoints(&mut self) -> Result<(), Refusal> {
        for (index, server) in self.servers.iter().enumerate() {
            let text = server.name().unwrap_or(server.address());
            let endpoint: SocketAddr = text.parse().map_err(|_| {
                let reason = "this dialect hashes IP:PORT; give that as the address or in name=";
                (ErrorKind::BadAddress { text: quote(text), reason }, Some(index))
            })?;
            let port = avalanche(endpoint.port().into());
            self.places.push(match endpoint.ip() {
                IpAddr::V4(ip) => avalanche(port.wrapping_add(u32::from_le_bytes(ip.octets()))),
                IpAddr::V6(ip) => xxhash_rust::xxh32::xxh32(&ip.octets(), port),
            });
        }
        Ok(())
    }

    fn width(&self, server: &Server) -> u64 {
        if self.rules.layout == Layout::BucketsByWeight { self.rules.weight_of(server) } else { 1 }
    }

    fn count_interleaved_buckets(&mut self) -> Result<(), Refusal> {
        let keying = &mut self.totals.keying;
        let count = keying
            .buckets
            .map_or_else(|| interleave::bucket_count(self.servers), |given| given.count.into());
        if count > MAX_POINTS as u64 || count * self.totals.servers > interleave::MOST_STEPS {
            let reason = "takes at most 2^24 buckets, and 2^30 for buckets times servers".into();
            return Err((
                ErrorKind::BadOption { text: format!("dialect={}", self.rules.name), reason },
                None,
            ));
        }
        *keying = keying.with_buckets(count as u32);
        Ok(())
    }

    fn in_bucket_order(&self) -> Vec<usize> {
        let rank = |(index, server)| {
            let label = self.rules.label_of(server);
            match self.rules.bucket_order {
                BucketOrder::Listed => (0, Default::default(), index),
                BucketOrder::ShortestLabelFirst => (label.len(), label, index),
                BucketOrder::Alphabetical => (0, label, index),
                BucketOrder::Natural => (0, label::natural_rank(&label).into(), index),
            }
        };
        let ranks = sorted(self.servers.iter().enumerate().map(rank));
        ranks.into_iter().map(|(.., index)| index).collect()
    }

    pub fn contenders(&self) -> Contenders {
        if !self.rules.is_rendezvous() {
            return Contenders::default();
        }
        let label_at = |index: usize| self.rules.label_of(&self.servers[index]);
        let labels: Vec<_> = self.in_bucket_order().into_iter().map(label_at).collect();
        Contenders::new(labels.iter().map(AsRef::as_ref))
    }

    fn deal_buckets(&mut self) -> Result<(), Refusal> {
        let order = self.in_bucket_order();
        self.places = vec![0; order.len()];
        let mut dealt = 0;
        for index in order {
            self.places[index] = dealt as u32;
            dealt += self.width(&self.servers[index]);
            if dealt > MAX_POINTS as u64 {
                return Err((ErrorKind::TooManyPoints, Some(index)));
            }
        }
        self.totals.keying = self.totals.keying.with_buckets(dealt as u32);
        Ok(())
    }

    /// Takes the servers that share a point, in list order, and orders them so that a look-up
    /// meets the winner first.
    pub fn order_tied(&self, position: u32, tied: &mut [usize]) {
        let (tie, count) = (self.rules.tie, tied.len());
        match tie {
            Tie::FirstListed => {}
            Tie::LastListed => tied.reverse(),
            Tie::LeastLabel | Tie::ByPosition => {
                let ranks = sorted(tied.iter().map(|&index| {
                    let label = self.rules.label_of(&self.servers[index]);
                    (if tie == Tie::LeastLabel { label.len() } else { 0 }, label, index)
                }));
                tied.iter_mut().zip(ranks).for_each(|(place, (.., index))| *place = index);
            }
        }
        if tie == Tie::ByPosition {
            tied.rotate_left(position as usize % count);
        }
        if self.rules.direction == Direction::Down {
            tied.reverse();
        }
    }
}

fn admit(rules: &Rules, server: &Server) -> Result<(), ErrorKind> {
    for (option, is_given, is_taken) in [
        ("name", server.name().is_some(), rules.label.is_some()),
        ("points", server.points().is_some(), rules.layout == Layout::Written),
        ("id", server.id().is_some(), rules.layout == Layout::Ids),
    ] {
        if is_given && !is_taken {
            return Err(ErrorKind::UnsupportedOption { dialect: rules.name, option });
        }
    }
    let reason = match server.weight() {
        0 if rules.zero_weight == ZeroWeight::Refused => {
            "is not allowed in this dialect; remove the server, or give it 1 or more"
        }
        weight if weight > rules.weight_limit.0 => rules.weight_limit.1,
        _ => return Ok(()),
    };
    Err(ErrorKind::BadWeight { text: quote(server.weight().to_string()), reason })
}
