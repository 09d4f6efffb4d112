//! Reading and writing the journal's files.

use std::io::{self, Read, Write};

use super::earlier::{
    Entry, check_of, damaged, entry_of_format_1, entry_of_format_2, read_frame, take,
};
use super::record::{Mark, Record, directory_name};
use crate::host::Host;
use crate::marker::{FORMAT, Marker};
use crate::pool::{Ends, Pool};
use crate::rule::{Agreement, NO_DIGEST, version_of};
use crate::server::Server;
use crate::side::{NEW, OLD, SIDES};
use crate::sync::state::Sync;
use crate::table::{ASKED, BARRED, FILL_LATE, FILLED, IN_DOUBT, LASTING, OURS, UNSURE};

const RECORD: &str = "state.json";
const LINKS: &str = "links";
const FRAME_BYTES: usize = 256 << 10;

pub fn read_record(host: &mut impl Host, is_opposite: bool) -> Option<io::Result<Record>> {
    let record = serde_json::from_reader::<_, Record>(host.open_journal(is_opposite, RECORD)?);
    Some(
        record
            .ok()
            .filter(|record| (1..=FORMAT).contains(&record.marker.format))
            .ok_or_else(damaged),
    )
}

pub fn save_record(
    host: &mut impl Host,
    marker: &Marker,
    pool: &Pool,
    servers: &[Server],
) -> io::Result<()> {
    let marks = pool
        .used_nodes()
        .into_iter()
        .map(|node| (pool.name(node), Mark::new(servers[node].epoch.counters())));
    let mut file = host.create_journal(RECORD)?;
    file.write_all(&serde_json::to_vec(&Record {
        marker: marker.clone(),
        marks: marks.collect(),
    })?)?;
    file.flush()
}

fn write_frame(file: &mut dyn Write, bytes: &[u8]) -> io::Result<()> {
    let length = bytes.len() as u32;
    file.write_all([length, !length, check_of(bytes)].map(u32::to_le_bytes).as_flattened())?;
    file.write_all(bytes)
}

/// The first frame has the run's id and the servers' names, and an empty one is the last.
pub fn save(
    host: &mut impl Host,
    marker: &Marker,
    pool: &Pool,
    servers: &[Server],
    sync: &Sync,
) -> io::Result<()> {
    let (mut file, mut bytes) = (host.create_journal(LINKS)?, Vec::new());
    write_frame(&mut file, &serde_json::to_vec(&(&marker.id, pool.placement.names()))?)?;
    for pair in sync.pairs.iter().filter(|pair| pair.ends.mirror_on.is_none()) {
        for id in pair.table.ids() {
            let (link, key) = (pair.table[id], pair.table.key(id));
            let mut flags = link.flags & LASTING | if link.has(FILL_LATE) { IN_DOUBT } else { 0 };
            for side in SIDES {
                // A fill is beyond doubt once the log of its time has been heard whole.
                let epoch = &servers[pair.ends.nodes[side]].epoch;
                if link.filled_at < epoch.log_complete_until
                    && !epoch.is_doubted_at(side, link.filled_at)
                    && !sync.is_copying_afresh
                {
                    flags &= !FILLED[side];
                }
            }
            let Agreement { digest, versions: [old, new], expires } = link.agreement;
            let [from, to] = pair.ends.nodes.map(|node| node as u32);
            bytes.extend_from_slice(
                [from, to, old, new, expires, flags << 8 | key.len() as u32]
                    .map(u32::to_le_bytes)
                    .as_flattened(),
            );
            bytes.extend_from_slice(&digest.to_le_bytes());
            bytes.extend_from_slice(key);
            if bytes.len() >= FRAME_BYTES {
                write_frame(&mut file, &bytes)?;
                bytes.clear();
            }
        }
    }
    if !bytes.is_empty() {
        write_frame(&mut file, &bytes)?;
    }
    write_frame(&mut file, &[])?;
    file.flush()?;
    drop(file);
    save_record(host, marker, pool, servers)
}

fn entry_of_format_3<'a>(bytes: &mut &'a [u8]) -> Option<Entry<'a>> {
    let [from, to, old, new, expires, rest] = [(); 6].map(|()| take(bytes).map(u32::from_le_bytes));
    let agreement = Agreement {
        digest: u64::from_le_bytes(take(bytes)?),
        versions: [old?, new?],
        expires: expires?,
    };
    let key = bytes.split_off(..(rest? & 0xff) as usize)?;
    Some(Entry {
        key,
        nodes: [from? as usize, to? as usize],
        agreement,
        flags: rest? >> 8 & LASTING,
    })
}

/// With `is_opposite`, the journal is that of the change the other way round.
pub fn load_links(
    host: &mut impl Host,
    record: &Record,
    is_opposite: bool,
    pool: &Pool,
    sync: &mut Sync,
) -> io::Result<()> {
    let process = |name: &String| record.marks.get(name).map_or(0, |mark| mark.stats.process());
    let is_rerouted = record.marker.scope != pool.scope;
    let mut adopt = |mut entry: Entry, names: &[String]| {
        if is_opposite {
            entry.nodes.reverse();
            entry.agreement.versions =
                [entry.agreement.versions[NEW], entry.agreement.versions[OLD]];
            let is_unsettled =
                entry.flags & (ASKED[OLD] | UNSURE[OLD] | UNSURE[NEW] | IN_DOUBT | BARRED) != 0;
            entry.flags = if is_unsettled { IN_DOUBT } else { 0 };
        }
        let [old, new] = entry.nodes.map(|node| pool.node_named(names.get(node)?));
        let ends = Ends { nodes: [old?, new?], mirror_on: None };
        let hashed = pool.hashed(entry.key).filter(|_| (1..=250).contains(&entry.key.len()))?;
        if is_rerouted || !pool.scope.is_plain() {
            pool.route(hashed)
                .links()
                .find(|link| *link == ends && pool.is_used(ends.nodes[OLD]))?;
        }
        let (pair, id, _) = sync.link_of(ends, entry.key, 0)?;
        let link = &mut sync.pairs[pair].table[id];
        // The log may have named it already.
        (link.agreement, link.since, link.flags) = (
            entry.agreement,
            0,
            link.flags & !LASTING | link.flags & (ASKED[OLD] | ASKED[NEW]) | entry.flags,
        );
        // The first listing has yet to tell.
        link.set_size(8 << 10);
        sync.has_barred |= entry.flags & BARRED != 0;
        Some(())
    };
    if record.marker.format == 1 {
        let (names, from) = (pool.placement.names(), usize::from(is_opposite));
        for (source, name) in names.iter().enumerate() {
            let (ledger, mut bytes) = (directory_name(name.as_bytes()) + ".ledger", Vec::new());
            host.open_journal(is_opposite, &ledger)
                .map(|mut file| file.read_to_end(&mut bytes))
                .transpose()?;
            let mut rest = &bytes[..];
            for (key, cas, expires, flags) in
                std::iter::from_fn(|| entry_of_format_1(&mut rest)).flatten()
            {
                let Some(hashed) = pool.hashed(key) else { continue };
                let nodes = [source, pool.copies(1 - from, hashed, 1)[0]];
                let versions = SIDES.map(|side| {
                    if flags == OURS {
                        version_of(cas[side], process(&names[nodes[side]]))
                    } else {
                        0
                    }
                });
                adopt(
                    Entry {
                        key,
                        nodes,
                        agreement: Agreement { digest: NO_DIGEST, versions, expires },
                        flags,
                    },
                    names,
                );
            }
        }
        return Ok(());
    }
    let is_format_2 = record.marker.format == 2;
    let mut file = host
        .open_journal(is_opposite, if is_format_2 { "agreements" } else { LINKS })
        .ok_or_else(damaged)?;
    let head = read_frame(&mut file)?.ok_or_else(damaged)?;
    let names: Vec<String> = match serde_json::from_slice::<(String, _)>(&head) {
        _ if is_format_2 => serde_json::from_slice(&head).map_err(|_| damaged())?,
        Ok((id, names)) if id == record.marker.id => names,
        _ => return Err(damaged()),
    };
    let processes: Vec<u64> = names.iter().map(process).collect();
    loop {
        let frame = match read_frame(&mut file)? {
            // Release 2.3.0 wrote each frame before it acted on it.
            None if is_format_2 => return Ok(()),
            Some(frame) if frame.is_empty() && !is_format_2 => return Ok(()),
            frame => frame.ok_or_else(damaged)?,
        };
        let mut rest = &frame[..];
        while !rest.is_empty() {
            let entry = if is_format_2 {
                entry_of_format_2(&mut rest, &processes)
            } else {
                entry_of_format_3(&mut rest)
            };
            adopt(entry.ok_or_else(damaged)?, &names);
        }
    }
}
