//! libmemcached with `MEMCACHED_BEHAVIOR_KETAMA`: one weight above 1 changes every server's points.

use super::label::hash_numbered;
use super::libketama::md5_points;
use super::libmemcached;
use super::rules::{Member, Rules};
use crate::hash::{KeyHash, one_at_a_time};

pub const RULES: Rules = Rules {
    name: "libmemcached-consistent",
    hashes: &[KeyHash::OneAtATime],
    count: |weight, pool| if pool.all_weigh_one { 100 } else { libmemcached::count(weight, pool) },
    points,
    ..libmemcached::RULES
};

fn points(member: &Member<'_>, points: &mut [u32]) {
    if member.pool.all_weigh_one {
        hash_numbered(member.label, b'-', points, one_at_a_time);
    } else {
        md5_points(member, points);
    }
}
