//! The original: four points from each MD5 digest, and digests in proportion to weight.

use super::label::{self, push_numbered};
use super::rules::{ANY_WEIGHT, Direction, Member, Pool, Rules, Tie, ZeroWeight};
use crate::hash::KeyHash;
use crate::hash::md5::{BATCH, Backend};

pub const POINTS_PER_DIGEST: usize = 4;

pub const RULES: Rules = Rules {
    name: "libketama",
    hashes: &[KeyHash::Md5],
    direction: Direction::Up,
    tie: Tie::FirstListed,
    default_weight: 1,
    zero_weight: ZeroWeight::Refused,
    weight_limit: ANY_WEIGHT,
    label: Some(label::verbatim),
    count,
    points: md5_points,
};

/// The mix of precisions is the original's, and any other moves keys at some pool sizes.
fn count(weight: u64, pool: &Pool) -> u64 {
    let share = weight as f32 / pool.total_weight as f32;
    let digests = (f64::from(share) * 40.0 * pool.servers as f64) as f32;
    digests as u64 * POINTS_PER_DIGEST as u64
}

pub fn md5_points(member: &Member<'_>, points: &mut [u32]) {
    let backend = Backend::fastest();
    let mut texts = Vec::with_capacity(BATCH * (member.label.len() + 8));
    let mut digests = [[0; BATCH]; 4];
    for (number, batch) in
        points.as_chunks_mut::<POINTS_PER_DIGEST>().0.chunks_mut(BATCH).enumerate()
    {
        let mut bounds = [0; BATCH + 1];
        texts.clear();
        for (counter, end) in (number * BATCH..).zip(&mut bounds[1..=batch.len()]) {
            push_numbered(&mut texts, member.label, b'-', counter);
            *end = texts.len();
        }
        let mut messages: [&[u8]; BATCH] = [&[]; BATCH];
        for (lane, message) in messages[..batch.len()].iter_mut().enumerate() {
            *message = &texts[bounds[lane]..bounds[lane + 1]];
        }
        backend.digest(&messages[..batch.len()], &mut digests);
        for (lane, four) in batch.iter_mut().enumerate() {
            *four = std::array::from_fn(|word| digests[word][lane]);
        }
    }
}
