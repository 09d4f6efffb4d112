//! How many points a server gets. The clients mean much the same and round differently, and any
//! other order or precision moves keys at some pool sizes.

use super::rules::Member;

pub const POINTS_PER_DIGEST: usize = 4;

/// The points that so many MD5 digests give.
pub fn digests(count: u64) -> u64 {
    count.saturating_mul(POINTS_PER_DIGEST as u64)
}

/// The original's mix of precisions.
pub fn libketama(member: &Member<'_>) -> u64 {
    digests((f64::from(single_share(member)) * 40.0 * member.pool.servers as f64) as f32 as u64)
}

/// Single precision at every step.
pub fn single(member: &Member<'_>) -> u64 {
    digests((single_share(member) * 40.0 * member.pool.servers as f32) as u64)
}

fn single_share(member: &Member<'_>) -> f32 {
    member.weight as f32 / member.pool.weight as f32
}

pub fn share(member: &Member<'_>) -> f64 {
    member.weight as f64 / member.pool.weight as f64
}

/// `mean` for each server, shared out by weight in whole numbers and rounded down.
pub fn exact(mean: u64, member: &Member<'_>) -> u64 {
    (product(mean, member) / u128::from(member.pool.weight)) as u64
}

/// As `exact`, but divided in double precision.
pub fn divided(mean: u64, member: &Member<'_>) -> u64 {
    (product(mean, member) as f64 / member.pool.weight as f64) as u64
}

/// As `exact`, in Java's `int`, which overflows at large weights.
pub fn in_java_ints(mean: u64, member: &Member<'_>) -> u64 {
    (f64::from(product(mean, member) as i32) / f64::from(member.pool.weight as i32)) as u64
}

fn product(mean: u64, member: &Member<'_>) -> u128 {
    u128::from(mean * member.pool.servers) * u128::from(member.weight)
}

/// One point ends a server's buckets, if the hash is wide enough to reach them.
pub fn bucket_end(member: &Member<'_>) -> u64 {
    let reached = member.pool.keying.buckets.map_or(0, |buckets| buckets.count);
    (member.buckets.start < member.buckets.end.min(reached.into())).into()
}
