//! Signs that clients have switched too soon. A first pass takes the old ring for the truth, which
//! would undo what they did by the new one.

use std::collections::BTreeSet;

use super::agreements::Id;
use super::change::Change;
use super::evidence::Tick;
use super::listen::clients_of;
use super::pool::Node;
use super::report::items;
use super::rule::{ANY_CAS, NEW, OLD};
use super::settle::Settler;
use crate::io::output::{Failure, printable, warn};

/// What the listing showed of a link's new side.
#[derive(Clone, Copy, PartialEq)]
pub enum Listed {
    Nothing,
    AsAgreed,
    Other,
}

impl Change<'_> {
    /// Before the pass has written anything.
    pub fn sign_of_a_switch(
        &mut self,
        is_fresh: bool,
        listed: &[Listed],
    ) -> Result<Option<String>, Failure> {
        let (pool, arrived, moving) = (self.pool(), self.report.already_on_new, self.report.moving);
        // Scripts for two passes count on leftovers being deleted, so those need a stronger sign.
        let most = if self.arguments.follow { moving / 2 } else { 10 * moving };
        if is_fresh && arrived >= 20 && arrived > most {
            return Ok(Some(format!(
                "the pool seems to follow the new ring already: that explains {}, and {moving} would move",
                items(arrived)
            )));
        }
        if !is_fresh && !pool.scope.anywhere {
            let is_suspect = |&id: &Id| match listed[id as usize] {
                Listed::Nothing => self.settler.agreements.link(id).agreement.holds(NEW),
                listed => listed == Listed::Other,
            };
            let is_only_in_new_ring = |&id: &Id| {
                let (agreements, pool) = (&self.settler.agreements, &pool);
                let [old, new] = agreements.link(id).nodes;
                pool.hashed(agreements.key(id))
                    .is_some_and(|key| pool.route(key, old).only_ring_at(new) == Some(NEW))
            };
            let suspects: Vec<Id> = self
                .settler
                .agreements
                .ids()
                .filter(is_suspect)
                .filter(is_only_in_new_ring)
                .collect();
            self.settler.is_dry = true;
            self.settle_all("comparing", suspects)?;
            self.settler.is_dry = false;
            let changed = std::mem::take(&mut self.settler.done).changed_on_new();
            if changed > 0 {
                return Ok(Some(format!(
                    "clients have written or deleted {} by the new ring",
                    items(changed)
                )));
            }
        }
        // With nothing on the new side there is nothing to undo.
        if arrived > 0 { self.listen_for_the_new_ring() } else { Ok(None) }
    }

    /// After the pass. A delete of a key that was not yet copied leaves no trace but in a counter.
    pub fn sign_of_a_switch_since(&mut self, since: Tick) -> Result<Option<String>, Failure> {
        self.trust_copies_unless_deleted_since(since);
        let Settler { pool, servers, agreements, early_copies, .. } = &self.settler;
        let doubted: BTreeSet<Node> =
            early_copies.iter().map(|&id| agreements.link(id).nodes[NEW]).collect();
        let has_the_servers_to_itself =
            !pool.scope.anywhere && pool.scope.key_prefix.is_empty() && pool.scope.leave.is_empty();
        let gives_it_away = |&&node: &&Node| {
            !pool.nodes_of(OLD).contains(&node) && servers.witness(node).has_counted_deletes(since)
        };
        if let Some(&node) = doubted.iter().find(gives_it_away) {
            let sign = format!(
                "a client has deleted keys on {}, which only the new ring uses",
                printable(pool.name(node))
            );
            if has_the_servers_to_itself {
                return Ok(Some(
                    sign + " (if that is a health check, start afresh with --force --leave KEY)",
                ));
            }
            warn(format_args!(
                "{sign}. They are taken for keys that this change leaves alone; but if a client has switched, deleted keys may be back, so empty that server after the finish"
            ));
        }
        if doubted.is_empty() { Ok(None) } else { self.listen_for_the_new_ring() }
    }

    /// For a pass that was cut off before it could look for an early switch.
    pub fn recall_early_copies(&mut self) {
        let Settler { servers, agreements, early_copies, .. } = &mut self.settler;
        let is_early = |&id: &Id| {
            let link = agreements.link(id);
            link.agreement.may_be_our_copy_since(servers.witness(link.nodes[NEW]).last_trusted_copy)
        };
        *early_copies = agreements.ids().filter(is_early).collect();
    }

    /// No client had switched while the copies so far were made.
    pub fn trust_early_copies(&mut self) {
        let Settler { servers, agreements, early_copies, .. } = &mut self.settler;
        *early_copies = Vec::new();
        for link in agreements.ids().map(|id| agreements.link(id)) {
            let last = &mut servers.witnesses[link.nodes[NEW] as usize].last_trusted_copy;
            let cas = link.agreement.held[NEW].cas;
            if cas < ANY_CAS {
                *last = cas.max(*last);
            }
        }
    }

    /// Leaves in doubt only the early copies on servers where a client may have deleted something.
    fn trust_copies_unless_deleted_since(&mut self, since: Tick) {
        let Settler { servers, agreements, early_copies, .. } = &mut self.settler;
        early_copies.retain(|&id| {
            servers.witness(agreements.link(id).nodes[NEW]).may_hide_a_change(NEW, since)
        });
    }

    /// For when clients are known to have switched, perhaps during a pass that was cut off.
    pub fn withdraw_doubted_copies(&mut self) {
        self.trust_copies_unless_deleted_since(0);
        self.settler.withdraw_early_copies();
    }

    pub fn listen_for_the_new_ring(&self) -> Result<Option<String>, Failure> {
        let clients = clients_of(NEW, &self.settler.pool)?;
        Ok((!clients.is_empty())
            .then(|| format!("clients are using the new ring, from {}", clients.join(", "))))
    }
}
