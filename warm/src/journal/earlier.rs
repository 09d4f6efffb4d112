//! The agreements that releases 2.2.0 and 2.3.0 kept.

use std::io::{self, Read};

use xxhash_rust::xxh3::xxh3_64;

use crate::rule::{Agreement, NO_DIGEST, version_of};
use crate::side::{NEW, OLD};
use crate::table::{BARRED, Flags, IN_DOUBT, OURS, UNSURE};

/// A link as a journal has it. Its servers are places in the journal's list of names.
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub nodes: [usize; 2],
    pub agreement: Agreement,
    pub flags: Flags,
}

/// A key, its two CAS values, when its copy ends, and its flags.
pub type LedgerEntry<'a> = (&'a [u8], [u64; 2], u32, Flags);

pub fn damaged() -> io::Error {
    io::Error::other("it is damaged")
}

pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

pub fn check_of(bytes: &[u8]) -> u32 {
    (xxh3_64(bytes) >> 32) as u32
}

/// Formats 2 and 3 are runs of frames, each with a length and a checksum. `None` is a frame cut short.
pub fn read_frame(file: &mut dyn Read) -> io::Result<Option<Vec<u8>>> {
    let (mut head, mut bytes) = ([[0; 4]; 3], Vec::new());
    match file.read_exact(head.as_flattened_mut()) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        outcome => outcome?,
    }
    let [length, inverse, check] = head.map(u32::from_le_bytes);
    if length != !inverse {
        return Err(damaged());
    } else if file.take(length.into()).read_to_end(&mut bytes)? < length as usize {
        return Ok(None);
    }
    if check_of(&bytes) == check { Ok(Some(bytes)) } else { Err(damaged()) }
}

/// `processes` are those of the journal's servers.
pub fn entry_of_format_2<'a>(bytes: &mut &'a [u8], processes: &[u64]) -> Option<Entry<'a>> {
    let [length, state, ours, is_barred] = take(bytes)?;
    let [old, new, _size, old_expires, new_expires] =
        [(); 5].map(|()| take(bytes).map(u32::from_le_bytes));
    let [digest, _pending, old_cas, new_cas] =
        [(); 4].map(|()| take(bytes).map(u64::from_le_bytes));
    let (nodes, cas) = ([old? as usize, new? as usize], [old_cas?, new_cas?]);
    let version = |side: usize| {
        Some(if cas[side] == 0 { 0 } else { version_of(cas[side], *processes.get(nodes[side])?) })
    };
    let agreement = Agreement {
        // It wrote 1 for an item from format 1 that its server may have renumbered.
        digest: digest.map(|digest| if digest == 1 { NO_DIGEST } else { digest })?,
        versions: [version(OLD)?, version(NEW)?],
        expires: if cas[OLD] != 0 { old_expires? } else { new_expires? },
    };
    let flags = match state {
        0 | 1 => UNSURE[usize::from(state)],
        2 => 0,
        3 | 4 => IN_DOUBT,
        _ => return None,
    };
    let flags = flags
        | if is_barred != 0 { BARRED } else { 0 }
        | if usize::from(ours) == NEW { OURS } else { 0 };
    Some(Entry { key: bytes.split_off(..usize::from(length))?, nodes, agreement, flags })
}

/// Format 1 has a ledger for each old server, which does not name the new ones. The outer `None` is
/// its end, or an entry that a kill cut short; the inner one is a key that it has no agreement on.
pub fn entry_of_format_1<'a>(bytes: &mut &'a [u8]) -> Option<Option<LedgerEntry<'a>>> {
    let [length, state, is_retired, ..] = take::<7>(bytes)?;
    let [original, copy, expires] = [(); 3].map(|()| take(bytes).map(u64::from_le_bytes));
    let (cas, expires, key) =
        ([original?, copy?], expires? as u32, bytes.split_off(..usize::from(length))?);
    Some(match state {
        _ if state == 0 || is_retired == 1 => None,
        2 => Some((key, cas, expires, OURS)),
        // A copy that may have been written, or a key that was on two servers.
        _ => Some((key, [0; 2], 0, IN_DOUBT)),
    })
}
