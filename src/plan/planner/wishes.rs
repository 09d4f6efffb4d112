//! The servers that a plan deals with: those in service, then those to come.

use crate::dialect::List;
use crate::list::Server;
use crate::list::address::Addresses;
use crate::report::error::ErrorKind;

pub struct Wishes {
    /// One for each address, with its wished weight, and no points yet.
    pub servers: Vec<Server>,
    /// For each server of the list in service, and then of the wished one, its place in `servers`.
    pub places: [Vec<usize>; 2],
}

impl Wishes {
    pub fn new(current: &List, wished: Option<&List>) -> Result<Self, ErrorKind> {
        let wished_servers = wished.map_or(&[][..], |list| &list.servers);
        let Addresses { firsts, numbers: places } =
            Addresses::of([&current.servers, wished_servers]);
        let bare = |first: &&Server| {
            first
                .zone()
                .into_iter()
                .fold(Server::from_bytes(first.address_bytes(), 0), Server::in_zone)
        };
        let mut wishes = Self { servers: firsts.iter().map(bare).collect(), places };
        for (server, &place) in wished_servers.iter().zip(&wishes.places[1]) {
            if let Some(zone) = server.zone() {
                let server = Server::from_bytes(server.address_bytes(), 0);
                wishes.servers[place] = if zone.is_empty() { server } else { server.in_zone(zone) };
            }
        }
        let (list, places) =
            wished.map_or((current, &wishes.places[0]), |list| (list, &wishes.places[1]));
        match list.weights().try_fold(0, u64::checked_add) {
            None => return Err(ErrorKind::TotalWeightTooLarge),
            Some(0) => return Err(ErrorKind::NoPoints),
            Some(_) => {}
        }
        let weights = list.weights_by(places, wishes.servers.len());
        let weighted = wishes.servers.into_iter().zip(weights);
        wishes.servers = weighted.map(|(server, weight)| server.with_weight(weight)).collect();
        Ok(wishes)
    }

    pub fn weights(&self) -> Vec<u64> {
        self.servers.iter().map(Server::weight).collect()
    }
}
