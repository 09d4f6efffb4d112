//! twemproxy (nutcracker) with `distribution: ketama`.

use super::label::{is_unix_socket, without_default_port};
use super::libmemcached;
use super::rules::{Label, Rules, Tie, ZeroWeight};
use crate::Server;
use crate::hash::KeyHash::{Crc32, Fnv1a32, Fnv1a64, Md5, Murmur, OneAtATime};

pub const RULES: Rules = Rules {
    name: "twemproxy",
    hashes: &[Fnv1a64, Md5, Fnv1a32, OneAtATime, Crc32, Murmur],
    tie: Tie::LeastLabel,
    zero_weight: ZeroWeight::Refused,
    label: Some(label),
    ..libmemcached::RULES
};

fn label(server: &Server) -> Label<'_> {
    match (server.name(), server.address_bytes()) {
        (Some(name), _) => name.as_bytes().into(),
        (None, path) if is_unix_socket(path) => [path, b":"].concat().into(),
        (None, address) => without_default_port(address).into(),
    }
}
