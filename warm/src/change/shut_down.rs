//! The end of a run, and what it leaves for the operator and for the next run.

use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::marker::{self, Marker};
use crate::notice::Reason;
use crate::report::Stage;
use crate::side::NEW;
use crate::sync::state::Task;
use crate::wire::request::Request;

impl<H: Host> Engine<'_, H> {
    /// The items that could not be moved, since this was last asked.
    pub(super) fn unmoved_items(&mut self) -> Stop {
        let refused = std::mem::take(&mut self.sync.refusals).into_iter();
        let mut all: Stop = refused
            .map(|(node, (items, answer))| Reason::ItemsRefused {
                server: self.pool.name(node),
                items,
                answer,
            })
            .collect();
        for (node, survey) in
            self.surveys.iter_mut().enumerate().filter(|(_, survey)| survey.unreachable > 0)
        {
            all.push(Reason::KeysUnreachable {
                server: self.pool.name(node),
                items: std::mem::take(&mut survey.unreachable),
            });
        }
        all
    }

    pub(super) fn warn_of_down(&mut self) {
        self.pool
            .scope
            .down
            .clone()
            .into_iter()
            .for_each(|server| self.warn(Reason::ServerLeftOut { server }));
    }

    /// Ends the run in good order, however it went. Returns what else went wrong meanwhile.
    pub async fn shut_down(&mut self) -> Stop {
        (self.is_stopping, self.waits_for_lost_servers, self.sync.task) = (true, true, Task::Wait);
        let mut stop = Vec::new();
        while self.marker.is_some() && self.sync.has_jobs() {
            stop.extend(self.turn().await.err().into_iter().flatten());
        }
        let end = |marker: &mut Marker| {
            (marker.has_ended, marker.traffic, marker.quiet) =
                (true, Default::default(), [false; 2])
        };
        stop.extend(self.announce(end).await.err().into_iter().flatten());
        stop.retain(|reason| matches!(reason, Reason::Replaced { .. }));
        let Some(marker) = self.marker.clone() else { return stop };
        if marker.stage == Stage::Finished {
            self.marked_nodes.clear();
            let key = marker::key(&marker.scope, marker.part.number);
            for node in self
                .pool
                .used_nodes()
                .into_iter()
                .filter(|&node| !self.pool.has(NEW, node))
                .collect::<Vec<_>>()
            {
                self.query(node, Request::Delete { key: &key, cas: self.leases[node].cas });
            }
            let _ = self.answers().await;
        }
        stop
    }
}
