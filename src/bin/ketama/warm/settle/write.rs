//! Carrying out a verdict. Each write holds only if the item is still the one that was read; if it
//! is not, the task stays open for another round.

use super::{Read, Settler, Task};
use crate::memcached::connection::Connection;
use crate::memcached::meta::{self, Deleted, Stored};
use crate::warm::rule::{Action, Agreement, Found, OLD, Phase, SIDES, Side, Verdict, other};

impl Settler {
    pub(super) fn ask_to_write(&mut self, task: &Task, action: Action, read: &Read) {
        let (key, nodes) = (self.agreements.key(task.id), self.agreements.link(task.id).nodes);
        for side in SIDES {
            match (action, &read[other(side)]) {
                (Action::Copy(to), Some(item)) if to == side => {
                    let expiry =
                        meta::expiry(item.lifetime, self.servers.witness(nodes[to]).clock());
                    let over = Some(task.seen[to]).filter(|&cas| cas != 0);
                    self.servers.ask(nodes[to], |to| to.ask_to_store(key, item, expiry, over));
                }
                (Action::Delete(sides), _) if sides[side] => {
                    self.servers
                        .ask(nodes[side], |to| to.ask_to_delete(key, Some(task.seen[side])));
                }
                _ => {}
            }
        }
    }

    pub(super) fn after_copy(
        &mut self,
        task: &mut Task,
        verdict: Verdict,
        found: [Found; 2],
        to: Side,
        before: Agreement,
    ) {
        let node = self.agreements.link(task.id).nodes[to];
        let (Some(answer), Ok(item)) =
            (self.servers.with(node, Connection::stored), found[other(to)])
        else {
            return;
        };
        let mut agreement = Agreement::after_copy(to, &item, 0);
        match answer {
            Stored::With(cas) => {
                (agreement.held[to].cas, task.seen[to]) = (cas, cas);
                if self.phase == Phase::Copying {
                    self.early_copies.push(task.id);
                }
                self.conclude(task, verdict);
            }
            Stored::Not => (agreement, task.reads) = (before, [true; 2]),
            // memcached has dropped whatever it had under that key.
            Stored::Refused(reason) => {
                (agreement.held[to], agreement.ours) = (Default::default(), None);
                agreement.is_barred = self.phase == Phase::Following;
                self.refusals.entry(node).or_insert((0, reason)).0 += 1;
                task.outcome = Some(verdict);
            }
        }
        self.agreements.record(task.id, agreement);
    }

    pub(super) fn after_delete(&mut self, task: &mut Task, verdict: Verdict, sides: [bool; 2]) {
        let (nodes, mut is_done) = (self.agreements.link(task.id).nodes, true);
        for side in SIDES.into_iter().filter(|&side| sides[side]) {
            match self.servers.with(nodes[side], Connection::deleted) {
                Some(Deleted::Yes | Deleted::WasGone) => task.seen[side] = 0,
                Some(Deleted::HadChanged) | None => is_done = false,
            }
        }
        if is_done {
            self.agreements.record(task.id, verdict.after_delete(task.seen[OLD] != 0));
            self.conclude(task, verdict);
        }
    }
}
