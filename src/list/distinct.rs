//! Which servers share an address.

use std::collections::HashMap;

use super::server::Server;

/// The distinct addresses of some lists, numbered in order of first appearance.
pub struct Addresses<'a, const LISTS: usize> {
    /// The first server with each.
    pub firsts: Vec<&'a Server>,
    /// For each list, the number of each server's.
    pub numbers: [Vec<usize>; LISTS],
}

impl<'a, const LISTS: usize> Addresses<'a, LISTS> {
    pub fn of(lists: [&'a [Server]; LISTS]) -> Self {
        let (mut firsts, mut known) = (Vec::new(), HashMap::with_capacity(lists[0].len()));
        let mut number = |server: &'a Server| {
            *known.entry(server.address_bytes()).or_insert_with(|| {
                firsts.push(server);
                firsts.len() - 1
            })
        };
        let numbers = lists.map(|list| list.iter().map(&mut number).collect());
        Self { firsts, numbers }
    }
}
