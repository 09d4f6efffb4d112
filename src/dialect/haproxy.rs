//! HAProxy with `hash-type consistent`. Points come from a server's place in the list.

use super::rules::{Direction, Member, Rules, Tie, ZeroWeight};
use crate::hash::{KeyHash, avalanche};

pub const RULES: Rules = Rules {
    name: "haproxy",
    hashes: &[KeyHash::SdbmAvalanche],
    direction: Direction::Nearest,
    tie: Tie::FirstListed,
    default_weight: 1,
    zero_weight: ZeroWeight::Drains,
    weight_limit: (256, "is larger than HAProxy's limit of 256"),
    label: None,
    count: |weight, _| 16 * weight,
    points,
};

fn points(member: &Member<'_>, points: &mut [u32]) {
    let id = member.index as u32 + 1;
    for (number, point) in (4096 * id..).zip(points) {
        *point = avalanche(number);
    }
}
