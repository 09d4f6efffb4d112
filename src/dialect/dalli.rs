//! Ruby's Dalli and memcache-client.

use sha1::{Digest, Sha1};

use super::label::{MEMCACHED_PORT, hash_numbered, is_unix_socket, split_port};
use super::rules::{ANY_WEIGHT, Direction, Label, Member, Pool, Rules, Tie, ZeroWeight};
use crate::Server;
use crate::hash::KeyHash;

pub const RULES: Rules = Rules {
    name: "dalli",
    hashes: &[KeyHash::Crc32],
    direction: Direction::Down,
    tie: Tie::LastListed,
    default_weight: 1,
    zero_weight: ZeroWeight::Drains,
    weight_limit: ANY_WEIGHT,
    label: Some(label),
    count,
    points,
};

fn label(server: &Server) -> Label<'_> {
    let address = server.name_or_address();
    if is_unix_socket(address) {
        return address.into();
    }
    let (host, port) = split_port(address);
    let host = if let [b'[', inside @ .., b']'] = host { inside } else { host };
    [host, b":", port.unwrap_or(MEMCACHED_PORT)].concat().into()
}

fn count(weight: u64, pool: &Pool) -> u64 {
    let product = 160 * pool.servers as u128 * u128::from(weight);
    (product as f64 / pool.total_weight as f64) as u64
}

fn points(member: &Member<'_>, points: &mut [u32]) {
    hash_numbered(member.label, b':', points, |text| {
        let [a, b, c, d, ..]: [u8; 20] = Sha1::digest(text).into();
        u32::from_be_bytes([a, b, c, d])
    });
}
