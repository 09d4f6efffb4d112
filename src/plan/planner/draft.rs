//! A plan in the making: from the files to arcs, and from the arcs to a file.

use super::arcs::Arcs;
use super::moves;
use super::quotas::Quotas;
use super::wishes::Wishes;
use crate::dialect::{Dialect, List};
use crate::list::{Server, State};
use crate::measure::ServerFile;
use crate::reader;
use crate::reader::write::Rewriter;
use crate::report::error::{Error, ErrorKind};
use crate::report::memory::ensure_room;
use crate::report::warning::{Warning, WarningKind};
use crate::ring::{Ring, examine_wishes};

/// With the lists that choose among the arcs, and room for all of them to grow.
const BYTES_PER_ARC: usize = 128;

impl ServerFile {
    /// A list of wishes is for this library alone, so none of the original's misreadings apply.
    fn wishes(&self) -> Result<List, Error> {
        self.read(|text| match reader::read_as_written(text, Some(Dialect::LIBKETAMA))? {
            list if list.servers.is_empty() => Err(ErrorKind::NoServers.into()),
            mut list => examine_wishes(&mut list).map(|()| list),
        })
    }
}

pub struct Draft<'a> {
    file: &'a ServerFile,
    pub ring: Ring,
    wished: Option<(&'a ServerFile, List)>,
    pub wishes: Wishes,
    pub arcs: Arcs,
    /// How many values may yet move.
    pub allowance: u64,
    is_unfinished: bool,
}

impl<'a> Draft<'a> {
    pub fn new(
        file: &'a ServerFile,
        wished: Option<&'a ServerFile>,
        max_move: f64,
    ) -> Result<Self, Error> {
        if !(0.0..=1.0).contains(&max_move) {
            let reason = "is not a fraction of the keys, from 0 to 1".into();
            return Err(ErrorKind::BadOption { text: max_move.to_string(), reason }.into());
        }
        let ring = file.ring()?;
        let wished = wished.map(|file| Ok::<_, Error>((file, file.wishes()?))).transpose()?;
        let source = wished.as_ref().map_or(file, |wished| wished.0);
        let wishes = source
            .read(|_| Ok(Wishes::new(ring.list(), wished.as_ref().map(|wished| &wished.1))?))?;
        let arcs_expected = ring.points().len().max(moves::ARCS_A_SERVER * wishes.servers.len());
        ensure_room(BYTES_PER_ARC * arcs_expected)?;
        let arcs = Arcs::of(&ring, &wishes.places[0]);
        let allowance = (max_move * arcs.space.values as f64) as u64;
        Ok(Self { file, ring, wished, wishes, arcs, allowance, is_unfinished: false })
    }

    /// Returns how many values had to move, and how many did.
    pub fn balance_space(&mut self) -> (u64, u64) {
        let weights = self.wishes.weights();
        let quotas = Quotas::to_balance(&self.arcs.holdings(weights.len()), &weights);
        let (needed, quotas) = (quotas.total(), quotas.limited_to(self.allowance));
        let moved = quotas.total();
        self.allowance -= moved;
        self.is_unfinished = moved < needed && self.changes_the_pool();
        moves::make_moves(
            &mut self.arcs,
            quotas,
            weights.iter().filter(|&&weight| weight > 0).count(),
        );
        (needed, moved)
    }

    /// Whether servers come, go or change weight, now, in an edit that awaits its plan, or in the
    /// steps left of an earlier plan.
    pub fn changes_the_pool(&self) -> bool {
        let mut weights = vec![0; self.wishes.servers.len()];
        for (server, &place) in self.ring.servers().iter().zip(&self.wishes.places[0]) {
            weights[place] += self.ring.dialect().rules.weight_of(server);
        }
        let holdings = self.arcs.holdings(weights.len());
        weights != self.wishes.weights()
            || self.ring.list().state.is_unfinished
            || weights.iter().zip(holdings).any(|(&weight, held)| weight == 0 && held > 0)
            || self
                .ring
                .warnings()
                .iter()
                .any(|warning| matches!(warning.kind(), WarningKind::Unplanned(_)))
    }

    pub fn warnings(&self) -> Vec<Warning> {
        self.wished.iter().flat_map(|(_, list)| &list.warnings).cloned().collect()
    }

    pub fn text(&self) -> Result<Vec<u8>, Error> {
        let points = self.arcs.points(self.wishes.servers.len());
        let planned = self.wishes.servers.iter().zip(points).map(|(server, points)| {
            (server.weight() > 0 || !points.is_empty()).then(|| server.clone().with_points(points))
        });
        // Each is written where its address first stands.
        let mut planned: Vec<Option<Server>> = planned.collect();
        let state = State { is_unfinished: self.is_unfinished, ..State::default() };
        let mut rewriter = Rewriter::new(Dialect::planned_like(*self.ring.keying()), &state);
        let servers = self.wishes.places[0].iter().map(|&place| planned[place].take());
        self.file.read(|text| rewriter.replace(text, self.ring.list(), servers))?;
        if let Some((file, list)) = &self.wished {
            let servers = self.wishes.places[1].iter().map(|&place| planned[place].take());
            file.read(|text| rewriter.append(text, list, servers))?;
        }
        rewriter.finish()
    }
}
