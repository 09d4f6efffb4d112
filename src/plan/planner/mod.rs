//! Placing points so that every share is exact, moving the fewest keys.

mod arcs;
mod moves;
mod quotas;
mod spill;
mod wishes;

use super::ServerFile;
use super::rewrite::{PLANNED, Rewriter};
use crate::list::List;
use crate::{Dialect, Error, ErrorKind, Ring, Server, Share, reader};
use arcs::Arcs;
use quotas::Quotas;
use wishes::Wishes;

/// A server file in the `planned` dialect, and what going to it does. Amounts are fractions of all
/// keys.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Plan {
    /// The new file, with the comments and the order of the old.
    pub text: Vec<u8>,
    /// The keys that it places elsewhere.
    pub moved: f64,
    /// The fewest that must move, in this step and later ones, to give every server its share.
    pub least_possible: f64,
    /// The greatest ratio of a share to its fair one, before and after, each by that file's weights.
    pub peak_to_fair: [f64; 2],
    /// How many more steps of the same size it takes; `None` if they would never get there.
    pub steps_left: Option<u64>,
}

impl ServerFile {
    /// Takes over this file's placement, in any dialect, and moves up to `max_move` of the keys (1.0
    /// for no limit) towards exact shares by the weights in `wished`, or else by its own. A server
    /// that is not in `wished`, or has weight 0, is drained. The same input gives the same bytes.
    ///
    /// ```
    /// use ketama::{Ring, ServerFile};
    ///
    /// let current = ServerFile::new("current", "#ketama dialect=gomemcache\na:1\nb:1\nc:1\n");
    /// assert_eq!(current.plan(None, 0.0)?.moved, 0.0);
    ///
    /// let plan = current.plan(Some(&ServerFile::new("wished", "a:1\nb:1\nc:1\nd:1\n")), 1.0)?;
    /// assert_eq!(plan.moved, 0.25);
    /// assert!(Ring::parse(plan.text)?.shares().iter().all(|share| share.actual == 0.25));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn plan(&self, wished: Option<&Self>, max_move: f64) -> Result<Plan, Error> {
        let mut draft = Draft::new(self, wished, max_move)?;
        let (weights, values) = (draft.wishes.weights(), draft.arcs.space.values as f64);
        let (needed, moved) = draft.balance_space();
        Ok(Plan {
            text: draft.text()?,
            moved: moved as f64 / values,
            least_possible: needed as f64 / values,
            peak_to_fair: [
                Share::peak_to_fair(&draft.ring.shares()),
                peak_to_fair(&draft.arcs.holdings(weights.len()), &weights),
            ],
            steps_left: steps(needed - moved, moved),
        })
    }

    /// A list of wishes is for this library alone, so none of the original's misreadings apply.
    fn wishes(&self) -> Result<List, Error> {
        self.read(|text| match reader::read_as_written(text, Some(Dialect::LIBKETAMA))? {
            list if list.servers.is_empty() => Err(ErrorKind::NoServers.into()),
            list => Ok(list),
        })
    }
}

fn steps(left: u64, step: u64) -> Option<u64> {
    (left == 0 || step > 0).then(|| left.div_ceil(step.max(1)))
}

fn peak_to_fair(amounts: &[u64], weights: &[u64]) -> f64 {
    let [amount, weight] = [amounts, weights].map(|all| all.iter().sum::<u64>() as f64);
    let weighted = amounts.iter().zip(weights).filter(|&(_, &own)| own > 0);
    weighted.map(|(&held, &own)| held as f64 / amount * weight / own as f64).fold(0.0, f64::max)
}

struct Draft<'a> {
    file: &'a ServerFile,
    ring: Ring,
    wished: Option<(&'a ServerFile, List)>,
    wishes: Wishes,
    arcs: Arcs,
    /// How many values may yet move.
    allowance: u64,
}

impl<'a> Draft<'a> {
    fn new(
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
        let arcs = Arcs::new(&ring, &wishes.places[0]);
        let allowance = (max_move * arcs.space.values as f64) as u64;
        Ok(Self { file, ring, wished, wishes, arcs, allowance })
    }

    /// Returns how many values had to move, and how many did.
    fn balance_space(&mut self) -> (u64, u64) {
        let weights = self.wishes.weights();
        let quotas = Quotas::to_balance(&self.arcs.holdings(weights.len()), &weights);
        let (needed, quotas) = (quotas.total(), quotas.limited_to(self.allowance));
        let moved = quotas.total();
        self.allowance -= moved;
        moves::make_moves(
            &mut self.arcs,
            quotas,
            weights.iter().filter(|&&weight| weight > 0).count(),
        );
        (needed, moved)
    }

    fn text(&self) -> Result<Vec<u8>, Error> {
        let points = self.arcs.points(self.wishes.servers.len());
        let planned = self.wishes.servers.iter().zip(points).map(|(server, points)| {
            (server.weight() > 0 || !points.is_empty()).then(|| server.clone().with_points(points))
        });
        // Each is written where its address first stands.
        let mut planned: Vec<Option<Server>> = planned.collect();
        let mut rewriter = Rewriter::new(Dialect::planned_like(*self.ring.keying()), &PLANNED);
        let servers = self.wishes.places[0].iter().map(|&place| planned[place].take());
        self.file.read(|text| rewriter.replace(text, self.ring.list(), servers))?;
        if let Some((file, list)) = &self.wished {
            let servers = self.wishes.places[1].iter().map(|&place| planned[place].take());
            file.read(|text| rewriter.append(text, list, servers))?;
        }
        rewriter.finish()
    }
}
