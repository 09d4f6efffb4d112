//! `--status`: where a change stands, from the markers alone.

use crate::engine::state::{Engine, Stop};
use crate::fault::Fault;
use crate::host::Host;
use crate::notice::Reason;
use crate::options::Part;
use crate::report::{PartStatus, PoolStatus, Report, Stage};

impl<H: Host> Engine<'_, H> {
    /// It fails unless clients may switch.
    pub async fn status(&mut self, report: &mut Report) -> Result<(), Stop> {
        self.connect(&self.options.scope.down).await?;
        let markers = self.read_markers().await?;
        let unreachable = self.used_servers().filter(|(_, server)| !server.is_up());
        let faults: Vec<_> = unreachable
            .map(|(node, it)| (self.pool.name(node), it.fault.clone().unwrap_or(Fault::Silent)))
            .collect();
        let status = report.status.insert(PoolStatus {
            unreachable: faults.iter().map(|(server, _)| server.clone()).collect(),
            faults,
            ..PoolStatus::default()
        });
        if status.unreachable.len() == self.used_servers().count() {
            return Err(self.faults());
        }
        let mut ready_parts = 0;
        for stored in markers.parts.values() {
            let marker = &stored.marker;
            if marker.rings != self.rings() {
                let is_under_way =
                    (Stage::Copied..Stage::Finished).contains(&marker.stage) || stored.is_live;
                if is_under_way {
                    return Err(vec![Reason::OtherChange {
                        by: marker.origin(),
                        rings: marker.rings.clone(),
                    }]);
                }
                continue;
            }
            // The figures of a run that has gone tell nothing of now.
            let mut traffic =
                if stored.is_live { marker.traffic.clone() } else { Default::default() };
            traffic.ready |= marker.stage == Stage::Finished;
            ready_parts += u8::from(traffic.ready);
            status.traffic.add(&traffic);
            (status.part_count, status.switched) =
                (marker.part.of, status.switched || marker.has_switched);
            let (user, host) = (marker.user.clone(), marker.host.clone());
            status.parts.push(PartStatus {
                part: marker.part.number,
                stage: marker.stage,
                user,
                host,
                live: stored.is_live,
                traffic,
            });
        }
        if status.parts.len() == usize::from(status.part_count) {
            status.stage = status.parts.iter().map(|part| part.stage).min();
        }
        report.is_idle = status.parts.is_empty() && self.is_idle();
        status.traffic.ready =
            report.is_idle || (ready_parts > 0 && ready_parts == status.part_count);
        let of = status.part_count.max(1);
        let is_idle = |&number: &u8| {
            !status.parts.iter().any(|it| it.part == number && (it.live || it.traffic.ready))
        };
        let idle_part = (1..=of).find(is_idle).map(|number| Part { number, of });
        if status.traffic.ready { Ok(()) } else { Err(vec![Reason::NotReady { idle_part }]) }
    }
}
