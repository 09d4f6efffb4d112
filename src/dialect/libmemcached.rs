//! libmemcached with `MEMCACHED_BEHAVIOR_KETAMA_WEIGHTED`.

use super::label::{is_unix_socket, without_default_port};
use super::libketama::{self, POINTS_PER_DIGEST};
use super::rules::{Label, Pool, Rules, ZeroWeight};
use crate::Server;

pub const RULES: Rules = Rules {
    name: "libmemcached",
    zero_weight: ZeroWeight::MeansOne,
    label: Some(label),
    count,
    ..libketama::RULES
};

fn label(server: &Server) -> Label<'_> {
    match server.name_or_address() {
        path if is_unix_socket(path) => [path, b":0"].concat().into(),
        address => without_default_port(address).into(),
    }
}

/// Single precision at every step, which differs from libketama's at some pool sizes.
pub fn count(weight: u64, pool: &Pool) -> u64 {
    let share = weight as f32 / pool.total_weight as f32;
    (share * 40.0 * pool.servers as f32) as u64 * POINTS_PER_DIGEST as u64
}
