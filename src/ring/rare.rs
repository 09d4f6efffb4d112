//! A second circle, of only the points of tiny servers and tiny zones. A walk that has nothing else
//! left to find goes on there, instead of passing most of the ring.

use super::buckets::WINDOW;
use super::circle::Circle;
use super::groups::{Groups, points_of};
use crate::memory::{ensure_room, sorted, try_with_capacity};
use crate::report::error::ErrorKind;

/// A machine is tiny with less than this part of the mean number of points, and a zone with less than
/// this part of all points.
const TINY: usize = 16;

pub struct Rare {
    /// Its points are in the order that they have on the ring.
    pub circle: Circle,
    /// For each server.
    pub is_rare: Vec<bool>,
    /// Those that have points, all of which are on this circle.
    machines: Vec<u32>,
    zones: Vec<u32>,
}

impl Rare {
    pub fn of_machines(&self) -> (&Circle, &[u32]) {
        (&self.circle, &self.machines)
    }

    pub fn of_zones(&self) -> (&Circle, &[u32]) {
        (&self.circle, &self.zones)
    }

    /// `None` if nothing is tiny, or so much that a second circle would save little.
    pub fn new(ring: &Circle, groups: &Groups, counts: &[u32]) -> Result<Option<Self>, ErrorKind> {
        let (of_machines, of_zones) =
            (points_of(&groups.machines, counts)?, points_of(&groups.zones, counts)?);
        let is_tiny_zone = |zone: u32| (1..ring.len() / TINY).contains(&of_zones[zone as usize]);
        let tiny = 1..ring.len() / TINY / groups.machine_count.max(1);
        let mut is_rare = try_with_capacity(counts.len())?;
        is_rare.extend(groups.machines.iter().enumerate().map(|(server, &machine)| {
            let points = of_machines[machine as usize];
            tiny.contains(&points)
                || (points > 0 && groups.zones.get(server).is_some_and(|&zone| is_tiny_zone(zone)))
        }));
        let mut kept = try_with_capacity(counts.len())?;
        kept.extend(
            counts.iter().zip(&is_rare).map(|(&count, &is_rare)| count * u32::from(is_rare)),
        );
        let total = kept.iter().sum::<u32>() as usize;
        if total == 0 || total > ring.len() / 4 {
            return Ok(None);
        }

        ensure_room(16 * total)?;
        let points = ring.points().filter(|point| is_rare[point.server]);
        let by_server = sorted(points.map(|point| (point.server as u32, point.position)));
        let positions =
            by_server.iter().map(|&(_, position)| position).chain([0; WINDOW]).collect();
        let mut circle = Circle::new(positions, &kept)?;
        circle.order_ties(|position, tied| {
            let on_ring = (ring.count_below(position)..ring.len()).map(|index| ring.server(index));
            tied.iter_mut()
                .zip(on_ring.filter(|&server| is_rare[server]))
                .for_each(|(slot, server)| *slot = server);
        })?;

        let machines = (0..).zip(&groups.firsts).filter(|&(_, &first)| is_rare[first]);
        let machines = machines.map(|(machine, _)| machine).collect();
        let zones = (0..of_zones.len() as u32).filter(|&zone| is_tiny_zone(zone)).collect();
        Ok(Some(Self { circle, is_rare, machines, zones }))
    }
}
