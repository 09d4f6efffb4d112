//! Evening shares out by moving the borders between spans, which adds no point to the ring.
//!
//! In each round a surplus moves towards the nearest server that is short, a neighbour at a time. The
//! spans keep their order and their owners. It ends when a round moves nothing, or after `MOST_ROUNDS`.

use std::collections::VecDeque;

use super::spans::{Span, by_owner};

const MOST_ROUNDS: usize = 1000;

/// Passes each server's surplus on to those that are short, through its neighbours, and leaves no
/// span shorter than `shortest`. What cannot be passed on stays in `surplus`.
pub fn even_out(spans: &mut [Span], surplus: &mut [i64], shortest: u64) {
    debug_assert!(spans.windows(2).all(|pair| pair[0].end == pair[1].start));
    let (spans_of, count) = (by_owner(spans, surplus.len()), spans.len());
    let borders = |server: usize| {
        let both = move |&own: &usize| {
            [own.wrapping_sub(1), own + 1]
                .into_iter()
                .filter(move |&other| other < count)
                .map(move |other| (own, other))
        };
        spans_of[server].iter().flat_map(both)
    };
    for _ in 0..MOST_ROUNDS {
        // How many borders lie between each server and the nearest that is short.
        let mut distance: Vec<usize> =
            surplus.iter().map(|&amount| if amount < 0 { 0 } else { usize::MAX }).collect();
        let mut queue: VecDeque<usize> =
            (0..surplus.len()).filter(|&server| surplus[server] < 0).collect();
        let (mut nearest_first, mut unreached) =
            (Vec::new(), surplus.iter().filter(|&&amount| amount > 0).count());
        while let Some(server) = queue.pop_front().filter(|_| unreached > 0) {
            for (_, other) in borders(server) {
                let neighbour = spans[other].owner;
                if distance[neighbour] == usize::MAX && spans[other].length() > shortest {
                    distance[neighbour] = distance[server] + 1;
                    unreached -= usize::from(surplus[neighbour] > 0);
                    queue.push_back(neighbour);
                    nearest_first.push(neighbour);
                }
            }
        }
        let mut has_moved = false;
        for &giver in nearest_first.iter().rev() {
            for (own, other) in borders(giver) {
                let taker = spans[other].owner;
                if surplus[giver] <= 0 {
                    break;
                } else if distance[taker] >= distance[giver] {
                    continue;
                }
                let wanted = if distance[taker] == 0 {
                    surplus[giver].min(-surplus[taker])
                } else {
                    surplus[giver]
                };
                let amount = (wanted as u64).min(spans[own].length().saturating_sub(shortest));
                let border =
                    if other < own { spans[own].start + amount } else { spans[own].end - amount };
                (spans[own.min(other)].end, spans[own.max(other)].start) = (border, border);
                surplus[giver] -= amount as i64;
                surplus[taker] += amount as i64;
                has_moved |= amount > 0;
            }
        }
        if !has_moved {
            return;
        }
    }
}
