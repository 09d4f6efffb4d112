//! Recognising a client that keeps several copies of each item, as PHP's session handlers can.

use std::collections::BTreeSet;

use super::pool::{MOST_COPIES, Node, Pool};
use super::rule::{NEW, OLD};
use super::servers::Servers;
use super::survey::Surveys;

/// Enough to tell, and few enough to ask for one at a time.
const MOST_COMPARED: usize = 100;

/// How many copies the clients keep beside the owner's. Copy number n is real if a fair part of all
/// items lies where the client would put it, on more than one server, and equals the owner's item.
pub fn count(pool: &Pool, servers: &mut Servers, surveys: &Surveys) -> usize {
    let mut by_rank: [Vec<(&[u8], Node, Node)>; MOST_COPIES] = Default::default();
    let mut unexplained = [0; MOST_COPIES];
    for (node, survey) in surveys {
        for hashed in &survey.samples {
            let homes = pool.copies(OLD, hashed, MOST_COPIES);
            if let Some(rank) = homes.iter().position(|home| home == node) {
                by_rank[rank].push((hashed, homes[0], *node));
                // An item on its new owner may be a copy of ours.
                unexplained[rank] += usize::from(pool.homes(NEW, hashed).first() != Some(node));
            }
        }
    }
    let is_real = |&rank: &usize| {
        let candidates =
            by_rank[rank].iter().filter(|(_, owner, _)| !pool.is_down[*owner as usize]);
        let nodes: BTreeSet<Node> = by_rank[rank].iter().map(|&(.., node)| node).collect();
        if nodes.len() < 2.min(surveys.len()) || 5 * unexplained[rank] < by_rank[0].len().max(1) {
            return false;
        }
        let compared: Vec<_> =
            candidates.step_by(by_rank[rank].len().div_ceil(MOST_COMPARED)).collect();
        let is_twin = |&&&(hashed, owner, node): &&&(&[u8], Node, Node)| {
            let key = [&pool.scope.key_prefix, hashed].concat();
            let mut value_on = |node| servers.with(node, |to| to.value_of(&key)).flatten();
            value_on(owner).is_some_and(|value| Some(value) == value_on(node))
        };
        2 * compared.iter().filter(is_twin).count() > compared.len()
    };
    (1..MOST_COPIES).take_while(is_real).count()
}
