//! nginx with `hash $key consistent`.

use super::label::{self, split_port};
use super::rules::{ANY_WEIGHT, Direction, Member, Rules, Tie, ZeroWeight};
use crate::hash::{CRC32, KeyHash};

pub const RULES: Rules = Rules {
    name: "nginx",
    hashes: &[KeyHash::Crc32],
    direction: Direction::Up,
    tie: Tie::FirstListed,
    default_weight: 1,
    zero_weight: ZeroWeight::Refused,
    weight_limit: ANY_WEIGHT,
    label: Some(label::verbatim),
    count: |weight, _| weight.saturating_mul(160),
    points,
};

fn points(member: &Member<'_>, points: &mut [u32]) {
    let (host, port) = match member.label.strip_prefix(b"unix:") {
        Some(path) => (path, None),
        None => split_port(member.label),
    };
    let mut base = CRC32.digest();
    base.update(&[host, b"\0", port.unwrap_or_default()].concat());
    let mut previous: u32 = 0;
    for point in points {
        let mut crc = base.clone();
        crc.update(&previous.to_le_bytes());
        previous = crc.finalize();
        *point = previous;
    }
}
