//! Moves for a ring whose file has no room for more points.
//!
//! The fewest keys move when every server gives a crumb to a newcomer, at a point for each. Here a few
//! give whole arcs, and get the difference back from their neighbours: more keys move, but the ring
//! does not grow.

use std::collections::BinaryHeap;

use super::borders;
use super::quotas::Quotas;
use super::spans::{Span, by_owner};
use crate::hash::avalanche;

/// The new spans, and how many values of the quotas could not be moved.
pub fn make_moves(mut spans: Vec<Span>, mut quotas: Quotas, most_spans: usize) -> (Vec<Span>, u64) {
    // Dropping spans can leave a server so short that its neighbours' borders cannot make it up.
    let mut before = u64::MAX;
    loop {
        (spans, quotas) = one_pass(spans, &quotas, most_spans);
        if quotas.total() == 0 || quotas.total() >= before {
            return (spans, quotas.total());
        }
        before = quotas.total();
    }
}

fn one_pass(mut spans: Vec<Span>, quotas: &Quotas, most_spans: usize) -> (Vec<Span>, Quotas) {
    let mut surplus = quotas.surplus();
    let mut holdings = vec![0; surplus.len()];
    spans.iter().for_each(|span| holdings[span.owner] += span.length());
    hand_over_arcs(&mut spans, &mut surplus, &holdings);

    let is_leaving =
        |span: &Span| holdings[span.owner] > 0 && quotas.give[span.owner] == holdings[span.owner];
    let mut is_dropped: Vec<bool> = spans.iter().map(is_leaving).collect();
    let mut counts = vec![0; surplus.len()];
    spans.iter().for_each(|span| counts[span.owner] += 1);
    let mut shortest_first: Vec<usize> =
        (0..spans.len()).filter(|&index| !is_dropped[index]).collect();
    let excess = shortest_first.len().saturating_sub(most_spans);
    if excess > 0 {
        shortest_first.sort_unstable_by_key(|&index| (spans[index].length(), index));
    }
    let is_spare = |&index: &usize| {
        counts[spans[index].owner] -= 1;
        counts[spans[index].owner] > 0
    };
    shortest_first
        .into_iter()
        .filter(is_spare)
        .take(excess)
        .for_each(|index| is_dropped[index] = true);

    let mut spans = absorbed(&spans, &is_dropped, &mut surplus);
    borders::even_out(&mut spans, &mut surplus, 1);
    let part = |sign: i64| surplus.iter().map(|amount| (sign * amount).max(0) as u64).collect();
    (spans, Quotas { give: part(1), take: part(-1) })
}

/// Whoever is short of more than an arc, or has none, takes arcs from whoever has most to give.
fn hand_over_arcs(spans: &mut Vec<Span>, surplus: &mut [i64], holdings: &[u64]) {
    let typical = (holdings.iter().sum::<u64>() / spans.len() as u64) as i64;
    let mut spans_of = by_owner(spans, surplus.len());
    let mut givers: BinaryHeap<(i64, usize)> = (0..surplus.len())
        .map(|server| (surplus[server], server))
        .filter(|giver| giver.0 > 0)
        .collect();
    let takers: Vec<usize> = (0..surplus.len())
        .filter(|&server| {
            surplus[server] < -typical || (surplus[server] < 0 && holdings[server] == 0)
        })
        .collect();
    for taker in takers {
        while surplus[taker] < 0
            && let Some((_, giver)) = givers.pop()
        {
            let own = &mut spans_of[giver];
            let Some(drawn) = (avalanche(surplus[taker] as u32) as usize).checked_rem(own.len())
            else {
                continue;
            };
            let (index, span) = (own[drawn], spans[own[drawn]]);
            let most = (-surplus[taker]).min(surplus[giver].max(4 * typical)) as u64;
            if span.length() > most {
                spans[index].start += most;
                spans.push(Span { end: span.start + most, owner: taker, ..span });
            } else {
                spans[own.swap_remove(drawn)].owner = taker;
            }
            surplus[giver] -= span.length().min(most) as i64;
            surplus[taker] += span.length().min(most) as i64;
            givers.push((surplus[giver], giver));
        }
    }
    spans.sort_unstable_by_key(|span| span.start);
}

/// The dropped spans go to the next that is kept.
fn absorbed(spans: &[Span], is_dropped: &[bool], surplus: &mut [i64]) -> Vec<Span> {
    let (mut kept, mut start) = (Vec::<Span>::new(), 0);
    for (span, _) in spans.iter().zip(is_dropped).filter(|&(_, &is_dropped)| !is_dropped) {
        kept.push(Span { start, ..*span });
        start = span.end;
    }
    if let Some((last, all)) = kept.last_mut().zip(spans.last()) {
        last.end = all.end;
    }
    spans.iter().for_each(|span| surplus[span.owner] -= span.length() as i64);
    kept.iter().for_each(|span| surplus[span.owner] += span.length() as i64);
    kept
}
