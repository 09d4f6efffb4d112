//! libmemcached with `MEMCACHED_BEHAVIOR_KETAMA`: one weight above 1 changes every server's points.

use super::label::Numbered;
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
    if !member.pool.all_weigh_one {
        return md5_points(member, points);
    }
    let mut numbered = Numbered::new(member.label, b'-');
    for point in points {
        *point = one_at_a_time(numbered.text());
        numbered.advance();
    }
}
