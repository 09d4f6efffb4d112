//! A plan in the making: from the files to arcs, and from the arcs to a file.

use super::arcs::Arcs;
use super::moves::{self, PoolShape};
use super::outcome::Plan;
use super::quotas::Quotas;
use super::spans::values_moved;
use super::target_list::TargetList;
use super::{crowded, rehash, slots};
use crate::dialect::{Dialect, Direction, List};
use crate::hash::KeyHash;
use crate::list::{Server, State};
use crate::measure::ServerFile;
use crate::memory::ensure_room;
use crate::reader::{self, write::Rewriter};
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::{MAX_FILE_BYTES, SPARE_BYTES};
use crate::report::warning::WarningKind;
use crate::ring::{Ring, Share, examine_target_list};

/// With the lists that choose among the arcs, and room for all of them to grow.
const BYTES_PER_ARC: usize = 128;

impl ServerFile {
    /// A target list is for this library alone, so none of the original's misreadings apply.
    fn target_list(&self) -> Result<List, Error> {
        self.read(|text| match reader::read_target_list(text)? {
            list if list.servers.is_empty() => Err(ErrorKind::NoServers.into()),
            mut list => examine_target_list(&mut list).map(|()| list),
        })
    }
}

pub struct Draft<'a> {
    pub file: &'a ServerFile,
    pub ring: Ring,
    target_file: Option<(&'a ServerFile, List)>,
    pub target: TargetList,
    pub arcs: Arcs,
    pub max_move: f64,
    /// How many values may move.
    pub allowance: u64,
    /// What the new file is to remember.
    pub state: State,
    /// How many the new file has room for.
    pub most_points: usize,
    pub is_crowded: bool,
    /// Whether the arcs differ from the ring's.
    pub has_moved: bool,
}

impl<'a> Draft<'a> {
    pub fn new(
        file: &'a ServerFile,
        target: Option<&'a ServerFile>,
        max_move: f64,
    ) -> Result<Self, Error> {
        if !(0.0..=1.0).contains(&max_move) {
            let reason = "is not a fraction of the keys, from 0 to 1".into();
            return Err(ErrorKind::BadOption { text: max_move.to_string(), reason }.into());
        }
        let ring = file.ring()?;
        if ring.dialect().is_rendezvous() {
            return Err(rehash::refusal(ring.dialect()));
        }
        let target_file =
            target.map(|file| Ok::<_, Error>((file, file.target_list()?))).transpose()?;
        let source = target_file.as_ref().map_or(file, |given| given.0);
        let target = source.read(|_| {
            Ok(TargetList::new(ring.list(), target_file.as_ref().map(|given| &given.1))?)
        })?;
        let arcs_expected = ring.points().len().max(moves::ARCS_A_SERVER * target.servers.len());
        ensure_room(BYTES_PER_ARC * arcs_expected)?;
        let arcs = Arcs::of(&ring, &target.places[0]);
        let allowance = (max_move * arcs.space.values as f64) as u64;
        let State { replicas, client, .. } = ring.list().state.clone();
        let state = State { replicas, client, ..State::default() };
        let mut draft = Self {
            file,
            ring,
            target_file,
            target,
            arcs,
            max_move,
            allowance,
            state,
            most_points: 0,
            is_crowded: false,
            has_moved: false,
        };
        let free = MAX_FILE_BYTES - draft.text(vec![vec![0]; draft.target.servers.len()])?.len();
        draft.most_points = (free - SPARE_BYTES.min(free / 8)) * 3 / 16;
        Ok(draft)
    }

    /// The last step may take a little more, lest what rounding has left need a step of its own. Any
    /// step for replicas may, for its markers.
    pub fn last_allowance(&self) -> u64 {
        let most = if self.state.replicas > 1 { u64::MAX } else { 256 };
        self.allowance + most.min(self.allowance / 4096)
    }

    /// Moves up to so many values. Returns how many the shares were out, and by how many less they now are.
    pub fn balance_space(&mut self, allowance: u64) -> (u64, u64) {
        let weights = self.target.weights();
        let holdings = self.arcs.holdings(weights.len());
        let all = Quotas::to_balance(&holdings, &weights);
        let (needed, quotas) = (all.total(), all.clone().limited_to(allowance));
        let done = quotas.total();
        self.has_moved = done > 0;
        if self.ring.keying().hash == KeyHash::RedisSlot {
            self.arcs = Arcs::new(slots::make_moves(self.arcs.spans(), quotas), self.arcs.space);
            return (needed, done);
        }
        if self.arcs.count <= self.most_points {
            let shape = PoolShape {
                servers: weights.iter().filter(|&&weight| weight > 0).count(),
                is_growing: all
                    .take
                    .iter()
                    .zip(&holdings)
                    .map(|(&take, &held)| 2 * take > held)
                    .collect(),
                has_zones: self.target.servers.iter().any(|server| server.zone().is_some()),
            };
            moves::make_moves(&mut self.arcs, quotas, &shape);
        }
        if self.arcs.count <= self.most_points {
            return (needed, done);
        }
        self.arcs = Arcs::of(&self.ring, &self.target.places[0]);
        (needed, self.balance_when_crowded(all, allowance))
    }

    fn balance_when_crowded(&mut self, all: Quotas, allowance: u64) -> u64 {
        let (old, mut aim) = (self.arcs.spans(), all.total().min(allowance));
        self.has_moved = false;
        loop {
            let (new, left) =
                crowded::make_moves(old.clone(), all.clone().limited_to(aim), self.most_points);
            if values_moved(&old, &new) <= allowance {
                self.has_moved = true;
                (self.arcs, self.is_crowded) = (Arcs::new(new, self.arcs.space), true);
                return aim.saturating_sub(left);
            } else if aim == 0 {
                // The spare bytes may yet hold the ring as it is.
                return 0;
            }
            aim = if aim > allowance / 64 { aim / 2 } else { 0 };
        }
    }

    /// Whether servers come, go or change weight, now, in an edit that awaits its plan, or in the
    /// steps left of an earlier plan.
    pub fn changes_the_pool(&self) -> bool {
        let weights = self.old_weights();
        let holdings = self.arcs.holdings(weights.len());
        weights != self.target.weights()
            || self.ring.list().state.is_unfinished
            || weights.iter().zip(holdings).any(|(&weight, held)| weight == 0 && held > 0)
            || self
                .ring
                .warnings()
                .iter()
                .any(|warning| matches!(warning.kind(), WarningKind::Unplanned(_)))
    }

    fn old_weights(&self) -> Vec<u64> {
        self.ring.list().weights_by(&self.target.places[0], self.target.servers.len())
    }

    /// Each server's points, from the arcs. If no key moves, points that own none are kept too, where a
    /// planned ring can have them: they decide replicas.
    pub fn points(&self) -> Vec<Vec<u32>> {
        let (places, servers) = (&self.target.places[0], self.target.servers.len());
        let is_up = self.ring.dialect().rules.direction == Direction::Up;
        if !is_up || self.has_moved {
            return self.arcs.points(servers);
        }
        let holdings = self.arcs.holdings(servers);
        let stays = |&(_, place): &(u32, usize)| {
            holdings[place] > 0 || self.target.servers[place].weight() > 0
        };
        let mut all: Vec<(u32, usize)> = self
            .ring
            .points()
            .map(|point| (point.position, places[point.server]))
            .filter(stays)
            .collect();
        // Of equal points, a planned ring meets the first listed first.
        all.dedup_by(|next, kept| next.0 == kept.0 && next.1 <= kept.1);
        let with_next = all.iter().zip(all.iter().cycle().skip(1));
        let all: Vec<(u32, usize)> =
            with_next.filter(|(point, next)| point.1 != next.1).map(|(&point, _)| point).collect();
        let (mut points, ties) = (vec![Vec::new(); servers], all.chunk_by(|a, b| a.0 == b.0));
        ties.clone().for_each(|tied| points[tied[0].1].push(tied[0].0));
        // A line that starts with a hidden point would be taken for a copy of another.
        for &(position, place) in ties.flat_map(|tied| &tied[1..]) {
            if !points[place].is_empty() {
                points[place].push(position);
            }
        }
        if points.iter().all(Vec::is_empty) { self.arcs.points(servers) } else { points }
    }

    /// Loads the new file, and takes from it each figure that it can.
    pub fn finish(
        &self,
        points: Vec<Vec<u32>>,
        needed: u64,
        steps_left: Option<u64>,
    ) -> Result<(Plan, Ring), Error> {
        let text = self.text(points)?;
        let ring = self.load(&text)?;
        let had_weight: Vec<u64> = self
            .old_weights()
            .into_iter()
            .zip(self.target.weights())
            .filter(|&(old, _)| old > 0)
            .map(|(_, new)| new)
            .collect();
        let (keying, [added, removed, changed]) = (self.ring.keying(), self.edits());
        let plan = Plan {
            added,
            removed,
            changed,
            is_estimate: self.is_crowded && steps_left != Some(0),
            text,
            moved: self.ring.diff(&ring).moved(),
            least_possible: needed as f64 / self.arcs.space.values as f64,
            peak_to_fair: [self.peak_before(), Share::peak_to_fair(&ring.shares())],
            steps_left,
            load: None,
            warnings: self
                .target_file
                .iter()
                .flat_map(|(_, list)| &list.warnings)
                .cloned()
                .collect(),
            replicas: None,
            rehashes: false,
            uneven_hash: keying.clumps().then(|| keying.hash.name()),
            is_crowded: self.is_crowded,
            dropped: [had_weight.iter().filter(|&&weight| weight == 0).count(), had_weight.len()],
        };
        Ok((plan, ring))
    }

    /// The addresses that gain a weight, that lose theirs, and that get another weight or zone.
    pub fn edits(&self) -> [Vec<String>; 3] {
        let mut old_zones = vec![None; self.target.servers.len()];
        for (server, &place) in self.ring.servers().iter().zip(&self.target.places[0]) {
            old_zones[place] = server.zone();
        }
        let [mut added, mut removed, mut changed] = [(); 3].map(|()| Vec::new());
        for ((new, weight), zone) in
            self.target.servers.iter().zip(self.old_weights()).zip(old_zones)
        {
            let edited = match (weight, new.weight()) {
                (0, 1..) => &mut added,
                (1.., 0) => &mut removed,
                _ if (weight, zone) != (new.weight(), new.zone()) => &mut changed,
                _ => continue,
            };
            edited.push(new.address().to_owned());
        }
        [added, removed, changed]
    }

    pub fn load(&self, text: &[u8]) -> Result<Ring, Error> {
        Ring::parse(text)
            .map_err(|error| error.in_file("the plan, with the servers that still drain".as_ref()))
    }

    /// How overloaded the worst server is, by the new weights, with the shares that it has now.
    fn peak_before(&self) -> f64 {
        let mut held = vec![0.0; self.target.servers.len()];
        for (share, &place) in self.ring.shares().iter().zip(&self.target.places[0]) {
            held[place] += share.actual;
        }
        let weights: Vec<f64> = self.target.weights().into_iter().map(|it| it as f64).collect();
        Share::peak_to_fair(&Share::of_fractions(&held, &weights))
    }

    pub fn text(&self, points: Vec<Vec<u32>>) -> Result<Vec<u8>, Error> {
        let planned = self.target.servers.iter().zip(points).map(|(server, points)| {
            (server.weight() > 0 || !points.is_empty()).then(|| server.clone().with_points(points))
        });
        // Each is written where its address first stands.
        let mut planned: Vec<Option<Server>> = planned.collect();
        let dialect = Dialect::planned_like(*self.ring.keying());
        let mut rewriter = Rewriter::new(dialect, &self.state);
        let servers = self.target.places[0].iter().map(|&place| planned[place].take());
        self.file.read(|text| rewriter.replace(text, self.ring.list(), servers))?;
        if let Some((file, list)) = &self.target_file {
            let servers = self.target.places[1].iter().map(|&place| planned[place].take());
            file.read(|text| rewriter.append(text, list, servers))?;
        }
        rewriter.finish()
    }
}
