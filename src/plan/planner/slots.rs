//! Moves for Redis Cluster, where each run of slots is a command to type and failover plays no part.
//!
//! The greatest giver hands a run to the greatest taker, until the quotas are used up.

use std::cmp::Reverse;

use super::quotas::Quotas;
use super::spans::Span;

/// Each run uses up a giver's quota, a taker's, or a whole range, and both quotas where it can.
pub fn make_moves(mut spans: Vec<Span>, Quotas { mut give, mut take }: Quotas) -> Vec<Span> {
    let greatest = |quotas: &[u64]| {
        (0..quotas.len())
            .filter(|&server| quotas[server] > 0)
            .min_by_key(|&server| Reverse(quotas[server]))
    };
    while let Some((giver, most_underloaded)) = greatest(&give).zip(greatest(&take)) {
        let taker = take.iter().position(|&quota| quota == give[giver]).unwrap_or(most_underloaded);
        let due = give[giver].min(take[taker]);
        let is_takers = |index: Option<usize>| {
            index.and_then(|index| spans.get(index)).is_some_and(|span| span.owner == taker)
        };
        let score = |&index: &usize| {
            let length = spans[index].length();
            (
                length.min(due),
                is_takers(index.checked_sub(1)) || is_takers(Some(index + 1)),
                Reverse(length),
            )
        };
        let Some(index) =
            (0..spans.len()).filter(|&index| spans[index].owner == giver).max_by_key(score)
        else {
            break;
        };
        let (span, length) = (spans[index], spans[index].length().min(due));
        let parts = match is_takers(index.checked_sub(1)) {
            true => [
                Span { end: span.start + length, owner: taker, ..span },
                Span { start: span.start + length, ..span },
            ],
            false => [
                Span { end: span.end - length, ..span },
                Span { start: span.end - length, owner: taker, ..span },
            ],
        };
        spans.splice(index..=index, parts.into_iter().filter(|part| part.length() > 0));
        (give[giver], take[taker]) = (give[giver] - length, take[taker] - length);
    }
    spans
}
