//! spymemcached's `KetamaNodeLocator`. Weights that are all 1 stand for no weight map.

use super::rules::{Rules, Tie, ZeroWeight};
use super::{libketama, libmemcached};

pub const RULES: Rules = Rules {
    name: "spymemcached",
    tie: Tie::LastListed,
    zero_weight: ZeroWeight::Drains,
    count: |weight, pool| if pool.all_weigh_one { 160 } else { libmemcached::count(weight, pool) },
    ..libketama::RULES
};
