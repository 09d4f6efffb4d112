//! Placing points so that every share is exact, moving the fewest keys.

mod arcs;
mod draft;
mod load;
mod moves;
mod quotas;
mod spill;
mod wishes;

use crate::measure::{HotKey, ServerFile, Traffic};
use crate::report::error::{Error, ErrorKind};
use crate::report::memory::ensure_room;
use crate::report::warning::Warning;
use crate::ring::{Ring, Share};
use arcs::Arcs;
use draft::Draft;
use load::Balancer;

/// With fewer requests than this for each server, chance alone puts a load 2% out.
const LEAST_REQUESTS_A_SERVER: u64 = 2500;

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
    /// For a plan by traffic, where `least_possible` is what all its steps move.
    pub load: Option<LoadPlan>,
    /// What is doubtful in the wished list.
    pub warnings: Vec<Warning>,
}

/// What a plan does to the requests that it was made for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LoadPlan {
    /// The greatest ratio of a server's requests to its fair share of them, before and after.
    pub peak_to_fair: [f64; 2],
    /// The keys that alone have more than any server's fair share.
    pub too_hot: Vec<HotKey>,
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
        let (needed, moved) = draft.balance_space();
        draft.into_plan(needed, moved, None)
    }

    /// As [`plan`](Self::plan), but for even shares of the requests, which leaves the hash space
    /// shared unevenly. If the pool changes too, the space is balanced first. `traffic` was counted
    /// on this file's ring, and must have 2,500 requests for each server.
    pub fn plan_for_traffic(
        &self,
        wished: Option<&Self>,
        max_move: f64,
        traffic: &Traffic,
    ) -> Result<Plan, Error> {
        let mut draft = Draft::new(self, wished, max_move)?;
        let (weights, space) = (draft.wishes.weights(), draft.arcs.space);
        let total = traffic
            .loads()
            .iter()
            .try_fold(0_u64, |sum, &load| sum.checked_add(load))
            .filter(|&total| total < u64::MAX);
        let least =
            LEAST_REQUESTS_A_SERVER * weights.iter().filter(|&&weight| weight > 0).count() as u64;
        let total = match total {
            _ if traffic.ring().servers() != draft.ring.servers()
                || traffic.ring().dialect() != draft.ring.dialect() =>
            {
                Err("it was counted on another ring".to_owned())
            }
            Some(total) if total < least => Err(format!(
                "the log is too thin, with {total} requests where these servers need {least}"
            )),
            total => total.ok_or("it has more requests than can be counted".to_owned()),
        }
        .map_err(ErrorKind::UnfitTraffic)?;

        let (needed_for_space, moved) =
            if draft.changes_the_pool() { draft.balance_space() } else { (0, 0) };
        let requests = traffic.by_value()?;
        ensure_room(64 * (requests.len() + 2 * draft.arcs.count))?;
        let balanced = |allowance| {
            let mut balancer = Balancer::new(draft.arcs.spans(), &requests, &weights, allowance);
            (balancer.balance(&weights), balancer.loads, allowance - balancer.allowance)
        };
        let needed = needed_for_space + balanced(space.values).2;
        let (spans, loads, moved_for_load) = balanced(draft.allowance);
        draft.arcs = Arcs::new(spans, space);

        let old_weights: Vec<u64> = draft
            .ring
            .servers()
            .iter()
            .map(|server| draft.ring.dialect().rules.weight_of(server))
            .collect();
        let most = weights
            .iter()
            .max()
            .map_or(1.0, |&weight| weight as f64 / weights.iter().sum::<u64>() as f64)
            * total as f64;
        let too_hot =
            traffic.hottest(weights.len()).into_iter().filter(|key| key.requests as f64 > most);
        let peak_to_fair =
            [peak_to_fair(traffic.loads(), &old_weights), peak_to_fair(&loads, &weights)];
        let load = LoadPlan { peak_to_fair, too_hot: too_hot.cloned().collect() };
        let mut plan = draft.into_plan(
            needed.max(moved + moved_for_load),
            moved + moved_for_load,
            Some(load),
        )?;
        // Some keys may have moved twice, or back.
        plan.moved = traffic.ring().diff(&Ring::parse(&plan.text)?).moved();
        Ok(plan)
    }
}

impl Draft<'_> {
    /// The amounts are numbers of the hash's values.
    fn into_plan(self, needed: u64, moved: u64, load: Option<LoadPlan>) -> Result<Plan, Error> {
        let (weights, values) = (self.wishes.weights(), self.arcs.space.values as f64);
        Ok(Plan {
            text: self.text()?,
            moved: moved as f64 / values,
            least_possible: needed as f64 / values,
            peak_to_fair: [
                Share::peak_to_fair(&self.ring.shares()),
                peak_to_fair(&self.arcs.holdings(weights.len()), &weights),
            ],
            steps_left: steps(needed - moved, moved),
            load,
            warnings: self.warnings(),
        })
    }
}

fn steps(left: u64, step: u64) -> Option<u64> {
    (left == 0 || step > 0).then(|| left.div_ceil(step.max(1)))
}

fn peak_to_fair(amounts: &[u64], weights: &[u64]) -> f64 {
    Share::peak_to_fair(&Share::of_amounts(amounts, weights))
}
