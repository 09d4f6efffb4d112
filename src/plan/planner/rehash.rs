//! A plan for a pool that uses rendezvous hashing. Its placement cannot be written as points, so the
//! plan starts from a ring of the same servers, and most keys move.

use super::outcome::Plan;
use crate::dialect::Dialect;
use crate::measure::{Diff, ServerFile};
use crate::reader::write::Rewriter;
use crate::report::error::{Error, ErrorKind};
use crate::ring::{Ring, Share};

pub fn plan(file: &ServerFile, target: Option<&ServerFile>) -> Result<Plan, Error> {
    let old = file.ring()?;
    let list = old.list();
    // It takes the same weights and names as pymemcache.
    let mut rewriter = Rewriter::new(Dialect::LIBMEMCACHED, &list.state);
    file.read(|text| rewriter.replace(text, list, list.servers.iter().cloned().map(Some)))?;
    let as_ring = ServerFile::new(&file.path, rewriter.finish()?);

    let mut plan = as_ring.plan(target, 1.0)?;
    let new = Ring::parse(&plan.text)?;
    let diff = old.diff(&new);
    plan.moved = diff.moved();
    plan.least_possible = diff.least_possible();
    plan.peak_to_fair[0] = peak_before(&diff);
    plan.rehashes = true;
    Ok(plan)
}

/// The greatest ratio of an old share to what the new weight asks for.
fn peak_before(diff: &Diff<'_>) -> f64 {
    let changes = diff.changes().iter();
    let held: Vec<f64> = changes.clone().map(|change| change.kept + change.lost).collect();
    let weights: Vec<f64> = changes.map(|change| change.new_weight.unwrap_or(0) as f64).collect();
    Share::peak_to_fair(&Share::of_fractions(&held, &weights))
}

/// For a plan that has a bound, a log or replicas. Each of those measures moves from the ring in use.
pub fn refusal(dialect: Dialect) -> Error {
    let reason = "cannot be planned with --max-move, --traffic or --replicas, since no plan keeps its keys in place; plan once without them".into();
    ErrorKind::BadOption { text: format!("dialect={}", dialect.name()), reason }.into()
}
