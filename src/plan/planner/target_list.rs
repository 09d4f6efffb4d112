//! The servers that a plan deals with: those in service, then those to come.

use crate::dialect::List;
use crate::list::Addresses;
use crate::list::Server;
use crate::report::error::ErrorKind;

pub struct TargetList {
    /// One for each address, with its target weight, and no points yet.
    pub servers: Vec<Server>,
    /// For each server of the list in service, and then of the target list, its place in `servers`.
    pub places: [Vec<usize>; 2],
}

impl TargetList {
    pub fn new(current: &List, target: Option<&List>) -> Result<Self, ErrorKind> {
        let target_servers = target.map_or(&[][..], |list| &list.servers);
        let Addresses { firsts, numbers: places } =
            Addresses::of([&current.servers, target_servers]);
        let bare = |first: &&Server| {
            first
                .zone()
                .into_iter()
                .fold(Server::from_bytes(first.address_bytes(), 0), Server::in_zone)
        };
        let mut all = Self { servers: firsts.iter().map(bare).collect(), places };
        for (server, &place) in target_servers.iter().zip(&all.places[1]) {
            if let Some(zone) = server.zone() {
                let server = Server::from_bytes(server.address_bytes(), 0);
                all.servers[place] = if zone.is_empty() { server } else { server.in_zone(zone) };
            }
        }
        let (list, places) =
            target.map_or((current, &all.places[0]), |list| (list, &all.places[1]));
        match list.weights().try_fold(0, u64::checked_add) {
            None => return Err(ErrorKind::TotalWeightTooLarge),
            Some(0) => return Err(ErrorKind::NoPoints),
            Some(_) => {}
        }
        let weights = list.weights_by(places, all.servers.len());
        let weighted = all.servers.into_iter().zip(weights);
        all.servers = weighted.map(|(server, weight)| server.with_weight(weight)).collect();
        Ok(all)
    }

    pub fn weights(&self) -> Vec<u64> {
        self.servers.iter().map(Server::weight).collect()
    }
}
