//! How many requests a change moves, and how much of it fits in one step.

use super::spans::{Span, patched, transfers};
use crate::hash::avalanche;
use crate::measure::Spot;

/// What may yet move.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub values: u64,
    pub requests: u64,
}

/// The spots that reach into a span.
fn spots_in(spots: &[Spot], span: Span) -> impl Iterator<Item = &Spot> {
    // No spot is longer than a cell of the count.
    const LONGEST: u64 = 1 << 12;
    let near = &spots[spots.partition_point(|spot| spot.start + LONGEST <= span.start)..];
    near.iter()
        .take_while(move |spot| spot.start < span.end)
        .filter(move |spot| spot.end > span.start)
}

/// Exact, unless the span ends inside a spot of several keys.
fn requests_in(spots: &[Spot], span: Span) -> u64 {
    let part = |spot: &Spot| {
        let inside = spot.end.min(span.end) - spot.start.max(span.start);
        (u128::from(spot.requests) * u128::from(inside) / u128::from(spot.end - spot.start)) as u64
    };
    spots_in(spots, span).map(part).sum()
}

/// Turns the loads under `old` into those under `new`, and returns the requests that move.
pub fn move_loads(loads: &mut [u64], old: &[Span], new: &[Span], spots: &[Spot]) -> u64 {
    let mut moved = 0;
    for (span, giver) in transfers(old, new) {
        let requests = requests_in(spots, span).min(loads[giver]);
        loads[giver] -= requests;
        loads[span.owner] += requests;
        moved += requests;
    }
    moved
}

/// The spots that the change moves, and that alone have more than so many requests; the hottest last.
pub fn too_hot(old: &[Span], new: &[Span], spots: &[Spot], most: u64) -> Vec<(u64, Span)> {
    let of_span = |(span, _): (Span, usize)| {
        let inside = move |spot: &Spot| {
            (
                spot.requests,
                Span { start: spot.start.max(span.start), end: spot.end.min(span.end), ..span },
            )
        };
        spots_in(spots, span).filter(|spot| spot.requests > most).map(inside)
    };
    let mut found: Vec<_> = transfers(old, new).into_iter().flat_map(of_span).collect();
    found.sort_by_key(|&(requests, _)| requests);
    found
}

/// Goes as far from `old` towards `new` as the allowance lets it. A spot of more than `most`
/// requests stays behind.
pub fn towards(
    old: &[Span],
    new: &[Span],
    spots: &[Spot],
    most: u64,
    left: &mut Allowance,
) -> Vec<Span> {
    let (mut pending, mut taken) = (transfers(old, new), Vec::new());
    pending.sort_unstable_by_key(|(span, _)| avalanche(span.start as u32));
    for (span, _) in pending {
        // Passing over a spot costs two points, so it is done only for one that no step could hold.
        let (mut start, mut end) = (span.start, span.end);
        let mut take = |start: u64, end: u64, left: &mut Allowance| {
            let piece = Span { start, end: end.clamp(start, start + left.values), ..span };
            left.values -= piece.length();
            if piece.length() > 0 {
                taken.push(piece);
            }
        };
        for spot in spots_in(spots, span) {
            if spot.start >= start + left.values {
                break;
            } else if spot.requests <= left.requests {
                left.requests -= spot.requests;
            } else if spot.requests > most {
                take(start, spot.start, left);
                start = start.max(spot.end);
            } else {
                end = spot.start;
                break;
            }
        }
        take(start, end, left);
        if end < span.end || left.values == 0 {
            break;
        }
    }
    taken.sort_unstable_by_key(|span| span.start);
    patched(old, taken.into_iter())
}
