//! libketama's points, with each server's count independent of the rest of the list.

use super::libketama::{self, POINTS_PER_DIGEST};
use super::rules::{Rules, ZeroWeight};

pub const RULES: Rules = Rules {
    name: "stable",
    default_weight: 40,
    zero_weight: ZeroWeight::Drains,
    count: |digests, _| digests.saturating_mul(POINTS_PER_DIGEST as u64),
    ..libketama::RULES
};
