//! Placing points so that every share is exact, moving the fewest keys.
//!
//! A `Draft` reads the ring as arcs, and `quotas` says how much each server must give or take. One
//! balancer then chooses what changes hands, by what the ring is for: `moves` as a rule, `slots` for
//! Redis Cluster, `crowded` for a file at its limit of size, `load` for traffic, and `replicas` for
//! stores that keep several copies. The draft writes the file, and measures it by loading it again.

mod arcs;
mod borders;
mod by_traffic;
mod crowded;
mod draft;
mod load;
mod moves;
mod outcome;
mod quotas;
mod rehash;
mod replicas;
mod slots;
mod spans;
mod spill;
mod step;
mod target_list;

pub use outcome::{LoadPlan, Plan, ReplicaPlan};

use crate::measure::{ServerFile, Traffic};
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::MAX_REPLICAS;
use draft::Draft;
use quotas::Quotas;

impl ServerFile {
    /// Takes over this file's placement, and moves up to `max_move` of the keys (1.0
    /// for no limit) towards exact shares by the weights in `target`, or else by its own. A server
    /// that is not in `target`, or has weight 0, is drained. The same input gives the same bytes.
    /// Only pymemcache's placement cannot be taken over; see [`Plan::rehashes`].
    ///
    /// ```
    /// use ketama::{Ring, ServerFile};
    ///
    /// let current = ServerFile::new("current", "#ketama dialect=gomemcache\na:1\nb:1\nc:1\n");
    /// assert_eq!(current.plan(None, 0.0)?.moved, 0.0);
    ///
    /// let plan = current.plan(Some(&ServerFile::new("target", "a:1\nb:1\nc:1\nd:1\n")), 1.0)?;
    /// assert_eq!(plan.moved, 0.25);
    /// assert!(Ring::parse(plan.text)?.shares().iter().all(|share| share.actual == 0.25));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn plan(&self, target: Option<&Self>, max_move: f64) -> Result<Plan, Error> {
        if max_move == 1.0 && self.directive().is_some_and(|dialect| dialect.is_rendezvous()) {
            return rehash::plan(self, target);
        }
        Draft::new(self, target, max_move)?.plan()
    }

    /// As [`plan`](Self::plan), and evens out the first `count` replicas too, from 1 to 16. The file
    /// remembers the number for later plans. `max_move` bounds the copies made as well as the keys
    /// moved, unless [`ReplicaPlan::exceeds_bound`] says otherwise.
    ///
    /// ```
    /// let file = ketama::ServerFile::new("current", "a:1\nb:1\nc:1\nd:1\ne:1\n");
    /// assert!(file.plan_for_replicas(None, 1.0, 3)?.replicas.unwrap().peak_to_fair[1] < 1.001);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn plan_for_replicas(
        &self,
        target: Option<&Self>,
        max_move: f64,
        count: usize,
    ) -> Result<Plan, Error> {
        if !(1..=MAX_REPLICAS).contains(&count) {
            let reason = format!("is not a number of replicas from 1 to {MAX_REPLICAS}").into();
            return Err(ErrorKind::BadOption { text: count.to_string(), reason }.into());
        }
        let mut draft = Draft::new(self, target, max_move)?;
        draft.state.replicas = count;
        draft.plan()
    }

    /// As [`plan`](Self::plan), but for even shares of the requests, which leaves the hash space
    /// shared unevenly. If the pool changes too, the space is balanced first. `max_move` bounds the
    /// requests moved as well as the keys. `traffic` was counted on this file's ring, and must have
    /// 2,500 requests for each server.
    pub fn plan_for_traffic(
        &self,
        target: Option<&Self>,
        max_move: f64,
        traffic: &Traffic,
    ) -> Result<Plan, Error> {
        Draft::new(self, target, max_move)?.plan_for_traffic(traffic)
    }
}

impl Draft<'_> {
    fn plan(mut self) -> Result<Plan, Error> {
        if self.state.replicas > 1 {
            return self.plan_for_replicas();
        }
        let changes_the_pool = self.changes_the_pool();
        let weights = self.target.weights();
        let needed = Quotas::to_balance(&self.arcs.holdings(weights.len()), &weights).total();
        let last = self.last_allowance();
        let (_, done) = self.balance_space(if needed <= last { last } else { self.allowance });
        self.state.is_for_traffic = self.ring.list().state.is_for_traffic && !self.has_moved;
        self.state.is_unfinished = done < needed && changes_the_pool;
        let steps = match needed - done {
            0 => Some(0),
            _ if done == 0 => None,
            left => Some(1 + left.saturating_sub(last).div_ceil(done)),
        };
        Ok(self.finish(self.points(), needed, steps)?.0)
    }
}
