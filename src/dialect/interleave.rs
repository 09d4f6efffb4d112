//! HAProxy's map: buckets dealt in turns, more often to the heavier servers.

use crate::list::Server;

/// Each bucket takes a pass over the servers, so buckets times servers is bounded.
pub const MOST_STEPS: u64 = 1 << 30;

/// The total of the weights, less their common factor. Some weight is above 0.
pub fn bucket_count(servers: &[Server]) -> u64 {
    let weights = servers.iter().map(Server::weight);
    weights.clone().sum::<u64>() / weights.fold(0, gcd)
}

pub fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The owner of each bucket in turn. Every server earns its weight at each, and the first of those
/// that could pay the total weight most times over takes it, and pays.
pub fn owners(servers: &[Server]) -> impl Iterator<Item = usize> {
    let taking_part: Vec<usize> =
        (0..servers.len()).filter(|&server| servers[server].weight() > 0).collect();
    let weights: Vec<i32> =
        taking_part.iter().map(|&server| servers[server].weight() as i32).collect();
    let (total, mut earned) = (weights.iter().sum::<i32>(), vec![0; weights.len()]);
    std::iter::repeat_with(move || {
        earned.iter_mut().zip(&weights).for_each(|(earned, weight)| *earned += weight);
        let most = earned.iter().copied().max().unwrap_or(0) / total * total;
        let taker = earned.iter().position(|&earned| earned >= most).unwrap_or(0);
        earned[taker] -= total;
        taking_part[taker]
    })
}
