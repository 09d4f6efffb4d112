//! The servers that a plan deals with: those in service, then those to come.

use std::collections::HashMap;

use crate::list::List;
use crate::{ErrorKind, Server};

pub struct Wishes {
    /// One for each address, with its wished weight, and no points yet.
    pub servers: Vec<Server>,
    /// For each server of the list in service, and then of the wished one, its place in `servers`.
    pub places: [Vec<usize>; 2],
}

impl Wishes {
    pub fn new(current: &List, wished: Option<&List>) -> Result<Self, ErrorKind> {
        let mut wishes = Self { servers: Vec::new(), places: [Vec::new(), Vec::new()] };
        let mut by_address = HashMap::new();
        for (side, list) in [current].into_iter().chain(wished).enumerate() {
            for server in &list.servers {
                let place =
                    *by_address.entry(server.address_bytes()).or_insert(wishes.servers.len());
                let is_new = place == wishes.servers.len();
                if is_new {
                    wishes.servers.push(Server::from_bytes(server.address_bytes(), 0));
                }
                if let Some(zone) = server.zone().filter(|_| side == 1 || is_new) {
                    wishes.servers[place] = wishes.servers[place].clone().in_zone(zone);
                }
                wishes.places[side].push(place);
            }
        }
        let (list, places) =
            wished.map_or((current, &wishes.places[0]), |list| (list, &wishes.places[1]));
        let mut total: u64 = 0;
        for (server, &place) in list.servers.iter().zip(places) {
            let weight = list.dialect.rules.weight_of(server);
            total = total.checked_add(weight).ok_or(ErrorKind::TotalWeightTooLarge)?;
            let merged = &mut wishes.servers[place];
            *merged = merged.clone().with_weight(merged.weight() + weight);
        }
        if total == 0 { Err(ErrorKind::NoPoints) } else { Ok(wishes) }
    }

    pub fn weights(&self) -> Vec<u64> {
        self.servers.iter().map(Server::weight).collect()
    }
}
