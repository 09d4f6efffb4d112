//! The state of a change, as the pool itself knows it: a small item on every server, under the name
//! of each of the two rings. Any change that starts from either ring, or ends at it, finds it.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::journal::Stage;
use super::pool::{Node, OWN_PREFIX, Pool, Scope, now};
use super::rule::{NEW, SIDES};
use super::servers::Servers;
use crate::io::output::{Failure, printable};
use crate::memcached::connection::Connection;
use crate::memcached::meta::{Item, Stored};

/// Tells this run of the command from all others.
pub static RUN: LazyLock<String> =
    LazyLock::new(|| format!("{:016x}", RandomState::new().hash_one(0)));

#[derive(Clone, Serialize, Deserialize)]
pub struct Marker {
    /// Of the run that began the change. Its journal has the same.
    pub id: String,
    /// Greater than that of every marker that it replaced, since a server that was away may keep one.
    serial: u64,
    pub rings: [String; 2],
    pub stage: Stage,
    pub scope: Scope,
    user: String,
    host: String,
    pub began: u32,
}

/// A marker where it was found, with its CAS value there.
pub type Sighting = (Node, u64, Marker);

fn key(pool: &Pool, fingerprint: &str) -> Vec<u8> {
    format!("{OWN_PREFIX}{fingerprint}:{:016x}", xxh3_64(&pool.scope.key_prefix)).into_bytes()
}

/// The newest marker under each ring's name, on each server that has it.
pub fn read(pool: &Pool, servers: &mut Servers) -> [Vec<Sighting>; 2] {
    SIDES.map(|side| {
        let key = key(pool, pool.ring(side).fingerprint());
        let sighting = |node| {
            let item = servers.with(node, |to| to.get(&key))??;
            Some((node, item.cas, serde_json::from_slice::<Marker>(&item.value).ok()?))
        };
        let mut found: Vec<Sighting> = pool.live_nodes().filter_map(sighting).collect();
        let newest = found.iter().map(|(.., marker)| marker.serial).max();
        found.retain(|(.., marker)| Some(marker.serial) == newest);
        found
    })
}

impl Marker {
    pub fn new(pool: &Pool, id: &str, earlier: &[&Self]) -> Self {
        let named =
            ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
        let own = earlier.iter().find(|marker| marker.id == id);
        Self {
            id: id.into(),
            serial: earlier.iter().map(|marker| marker.serial).max().unwrap_or(0),
            rings: SIDES.map(|side| pool.ring(side).fingerprint().into()),
            stage: Stage::Clearing,
            scope: pool.scope.clone(),
            user: named.unwrap_or_else(|| format!("user {}", rustix::process::getuid().as_raw())),
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            began: own.map_or_else(now, |marker| marker.began),
        }
    }

    /// Who began it, where and when.
    pub fn origin(&self) -> String {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.began.into());
        printable(&format!(
            "{} on {} at {}",
            self.user,
            self.host,
            humantime::format_rfc3339_seconds(time)
        ))
    }

    /// Puts this marker in place of its own earlier forms and of those with the ids in `replaces`.
    /// It fails on meeting any other, which means that someone else was quicker.
    pub fn place(
        &mut self,
        pool: &Pool,
        servers: &mut Servers,
        replaces: &[String],
    ) -> Result<(), Failure> {
        self.serial += 1;
        let item = Item {
            value: serde_json::to_vec(self).map_err(std::io::Error::from)?,
            ..Item::default()
        };
        for node in pool.live_nodes() {
            let is_leaving = self.stage == Stage::Finished && !pool.nodes_of(NEW).contains(&node);
            for key in self.rings.each_ref().map(|ring| key(pool, ring)) {
                let put = |to: &mut Connection| loop {
                    let present = to.get(&key)?;
                    let theirs =
                        present.as_ref().and_then(|item| serde_json::from_slice(&item.value).ok());
                    let is_rival = |theirs: &Self| {
                        theirs.id != self.id
                            && theirs.serial + 1 >= self.serial
                            && !replaces.contains(&theirs.id)
                    };
                    if let Some(rival) = theirs.filter(is_rival) {
                        return Ok(Some(rival));
                    }
                    let cas = present.map(|item| item.cas);
                    if is_leaving {
                        to.ask_to_delete(&key, cas);
                        return to.deleted().map(|_| None);
                    }
                    to.ask_to_store(&key, &item, 0, cas);
                    // A server that has no room for it leaves the telling to the others.
                    if !matches!(to.stored()?, Stored::Not) {
                        return Ok(None);
                    }
                };
                if let Some(rival) = servers.with(node, put).flatten() {
                    return Err(Failure::Input(format!(
                        "another change has just been begun, by {}. Leave the pool to that one",
                        rival.origin()
                    )));
                }
            }
        }
        Ok(())
    }

    /// For a change that is given up, under the ring that the change after it does not touch.
    pub fn remove(&self, pool: &Pool, servers: &mut Servers) {
        let is_ours =
            |ring: &&String| SIDES.iter().any(|&side| pool.ring(side).fingerprint() == *ring);
        for key in self.rings.iter().filter(|ring| !is_ours(ring)).map(|ring| key(pool, ring)) {
            for node in pool.live_nodes() {
                servers.with(node, |to| {
                    let cas = to.get(&key)?.map(|item| item.cas);
                    to.ask_to_delete(&key, cas);
                    to.deleted()
                });
            }
        }
    }
}
