//! Parts to points. Where the points that come next would not give a part its followers, they are
//! named by markers: points right after the owner's, each of which owns a single position.
//!
//! The parts are laid out from the last to the first, so the points that follow a part are known when
//! its turn comes, and it gets the fewest markers with which a walk finds just its members.

use super::goal::VACANT;
use super::layout::Part;
use crate::ring::Firsts;

/// How many of the points that come next are looked at.
const AHEAD: usize = 64;

/// The ring's own order: each zone once, and then the rest. `None` if the servers do not decide it.
fn in_order(
    servers: impl Iterator<Item = usize> + Clone,
    zones: &[u32],
    zone_count: usize,
    count: usize,
) -> Option<Vec<usize>> {
    let (mut firsts, mut walk) = (Firsts::of(zone_count.min(count)), servers.clone());
    let mut order = Vec::with_capacity(count);
    while firsts.left > 0 {
        order.push(firsts.next_in(&mut walk, zones)?);
    }
    let mut rest = servers;
    while order.len() < count {
        order.push(rest.find(|server| !order.contains(server))?);
    }
    Some(order)
}

/// Sorts the parts, joins equal neighbours, and returns how many markers each needs.
pub fn arrange(parts: &mut Vec<Part>, zones: &[u32]) -> Vec<usize> {
    parts.iter_mut().for_each(|part| part.members.retain(|&member| member != VACANT));
    let mut present = vec![false; zones.len()];
    parts
        .iter()
        .flat_map(|part| &part.members)
        .for_each(|&member| present[zones[member] as usize] = true);
    let zone_count = present.into_iter().filter(|&is_present| is_present).count();
    for Part { members, .. } in parts.iter_mut() {
        if let Some(order) = in_order(members.iter().copied(), zones, zone_count, members.len()) {
            *members = order;
        }
    }
    parts.sort_unstable_by_key(|part| part.start);
    join(parts, |_| false);
    debug_assert!(parts.windows(2).all(|pair| pair[0].start + pair[0].length == pair[1].start));

    let (mut ahead, mut markers) = (Vec::new(), vec![0; parts.len()]);
    for (Part { members, .. }, markers) in parts.iter().zip(&mut markers).rev() {
        let is_enough = |&named: &usize| {
            let servers = members[..named].iter().chain(ahead.iter().rev().take(AHEAD)).copied();
            in_order(servers, zones, zone_count, members.len()).as_ref() == Some(members)
        };
        let named = (1..members.len()).find(is_enough).unwrap_or(members.len());
        ahead.extend(members[..named].iter().rev());
        *markers = named - 1;
    }
    markers
}

/// Joins each part to the one before if their members are the same, or if it is to go.
pub fn join(parts: &mut Vec<Part>, is_to_go: impl Fn(&Part) -> bool) {
    parts.dedup_by(|next, kept| {
        let joins = next.members == kept.members || is_to_go(next);
        kept.length += if joins { next.length } else { 0 };
        joins
    });
}

/// Joins equal neighbours, and leaves no part shorter than that.
pub fn join_short(parts: &mut Vec<Part>, shortest: u64) {
    join(parts, |_| false);
    join(parts, |part| part.length < shortest);
    if parts.len() > 1 && parts[0].length < shortest {
        let first = parts.remove(0);
        (parts[0].start, parts[0].length) = (0, parts[0].length + first.length);
    }
}
