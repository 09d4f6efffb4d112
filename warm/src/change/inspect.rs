//! Looking at the pool before anything is written: its size, its items and its clients.

use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::notice::{Event, Reason};
use crate::pool::{MOST_COPIES, Node};
use crate::report::{Eviction, Report};
use crate::side::{NEW, OLD};
use crate::survey::evictions::{Sizes, evictions_for};
use crate::survey::{self, Survey};
use crate::table::BYTES_A_LINK;
use crate::time::{Time, seconds};
use crate::wire::reply::Reply;
use crate::wire::request::Request;
use std::collections::BTreeSet;

/// Enough items to tell whether the clients keep several copies.
const MOST_COMPARED: usize = 100;
const USUAL_KEY_BYTES: u64 = 40;

impl<H: Host> Engine<'_, H> {
    /// On the old ring's servers.
    fn count_items(&self) -> u64 {
        self.used_servers()
            .filter(|(node, _)| self.pool.has(OLD, *node))
            .map(|(_, server)| server.epoch.counters().items)
            .sum()
    }

    /// Of so many arbitrary keys.
    pub fn count_moved(&self, trials: u64) -> u64 {
        let is_moved =
            |trial: &u64| self.pool.route(trial.to_string().as_bytes()).links().next().is_some();
        (0..trials).filter(is_moved).count() as u64
    }

    pub fn emit_needs(&mut self) {
        let (items, trials) = (self.count_items(), self.count_items().clamp(1, 2000));
        let keys = items * self.count_moved(trials) / trials / u64::from(self.pool.part.of);
        let round_trip =
            self.used_servers().map(|(_, server)| server.round_trip).max().unwrap_or_default();
        self.host.emit(Event::Needs {
            files: self.files_needed(),
            keys,
            memory: keys * (BYTES_A_LINK + USUAL_KEY_BYTES),
            round_trip,
        });
    }

    /// Starts the first listings. With `is_shared`, the other parts list their own servers.
    pub fn begin_survey(&mut self, is_shared: bool) {
        self.begin_task("listing");
        self.chances = survey::chances(&self.pool, self.count_items());
        let is_wanted = |node: Node| {
            let is_needed =
                self.pool.may_hold(OLD, node) || (!is_shared && self.pool.may_hold(NEW, node));
            self.pool.is_used(node) && (self.pool.is_in_own_part(node) || is_needed)
        };
        self.surveys = self.pool.nodes().map(|node| Survey::new(is_wanted(node))).collect();
    }

    pub async fn end_survey(&mut self, report: &mut Report) -> Result<(), Stop> {
        self.until(|engine| engine.surveys.iter().all(|survey| survey.is_complete)).await?;
        survey::summarise(&self.pool, &self.surveys, report);
        Ok(())
    }

    /// Recognises a client that keeps several copies of each item, as PHP's session handlers can, and
    /// then surveys again. Copy number n is real if a fair part of all items lies where the client
    /// would put it, on more than one server, and equals the owner's item.
    pub async fn count_client_copies(&mut self, report: &mut Report) -> Result<(), Stop> {
        let mut by_rank: [Vec<(Vec<u8>, [Node; 2])>; MOST_COPIES] = Default::default();
        let mut unexplained = [0; MOST_COPIES];
        for (node, survey) in self.surveys.iter().enumerate() {
            for hashed in &survey.samples {
                let homes = self.pool.copies(OLD, hashed, MOST_COPIES);
                if let Some(rank) = homes.iter().position(|&home| home == node) {
                    by_rank[rank].push((
                        [&self.pool.scope.key_prefix[..], hashed].concat(),
                        [homes[0], node],
                    ));
                    // An item on its new owner may be a copy of ours.
                    unexplained[rank] += usize::from(
                        self.pool.homes(NEW, hashed, &self.pool.is_down).first() != Some(&node),
                    );
                }
            }
        }
        let (listed, mut replicas) =
            (self.surveys.iter().filter(|survey| survey.listed > 0).count(), 0);
        for (rank, candidates) in by_rank.iter().enumerate().skip(1) {
            let nodes: BTreeSet<Node> = candidates.iter().map(|(_, nodes)| nodes[1]).collect();
            if nodes.len() < listed.clamp(1, 2) || 5 * unexplained[rank] < by_rank[0].len().max(10)
            {
                break;
            }
            for (key, nodes) in candidates.iter().step_by(candidates.len().div_ceil(MOST_COMPARED))
            {
                nodes
                    .iter()
                    .for_each(|&node| _ = self.query(node, Request::Get { key, is_use: false }));
            }
            let answers = self.answers().await?;
            let is_twin = |pair: &&[Option<Reply>]| matches!(pair, [Some(Reply::Item(one)), Some(Reply::Item(other))] if one.value == other.value);
            if 4 * answers.chunks(2).filter(is_twin).count() <= answers.len() {
                break;
            }
            replicas = rank;
        }
        if replicas > 0 {
            (self.pool.scope.replicas, self.clearing.is_shared) = (replicas, false);
            self.forget_links();
            self.servers.iter_mut().for_each(|server| server.listing = Default::default());
            self.watch().await?;
            self.begin_survey(false);
            self.end_survey(report).await?;
        }
        Ok(())
    }

    pub async fn forecast_evictions(&mut self, report: &mut Report) -> Result<(), Stop> {
        let mut arriving = vec![Sizes::new(); self.servers.len()];
        for (&node, sizes) in self.surveys.iter().flat_map(|survey| &survey.sizes) {
            sizes
                .iter()
                .for_each(|(&size, &count)| *arriving[node].entry(size).or_default() += count);
        }
        let nodes: Vec<Node> =
            self.pool.used_nodes().into_iter().filter(|&node| !arriving[node].is_empty()).collect();
        for &node in &nodes {
            ["stats slabs\r\n", "stats settings\r\n"]
                .into_iter()
                .for_each(|command| _ = self.query(node, Request::Text(command)));
        }
        for (node, answers) in nodes.into_iter().zip(self.answers().await?.chunks(2)) {
            let [Some(Reply::Table(slabs)), Some(Reply::Table(settings))] = answers else {
                continue;
            };
            let (server, items, held) = (
                self.pool.name(node),
                evictions_for(&arriving[node], slabs, settings),
                self.servers[node].epoch.counters().items,
            );
            if items > 0 {
                self.warn(Reason::WillEvict { server: server.clone(), items, held });
                report.evictions.push(Eviction { server, items, held });
            }
        }
        Ok(())
    }

    /// Listens until two seconds after `since`, or until the new ring is heard if that is all we ask.
    pub async fn listen(&mut self, since: Time, is_for_new_ring: bool) -> Result<(), Stop> {
        self.begin_task("listening to the clients");
        self.until(|engine| {
            engine.now >= since + seconds(2) || (is_for_new_ring && engine.usage.has_heard_new_ring)
        })
        .await?;
        self.catch_up_with_logs().await
    }
}
