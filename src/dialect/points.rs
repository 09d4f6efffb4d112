//! Where a server's points lie.

use sha1::{Digest, Sha1};

use super::count::POINTS_PER_DIGEST;
use super::rules::Member;
use crate::hash::lanes::{BATCH, Backend};
use crate::hash::md5::digest_many;
use crate::hash::{avalanche, crc32, crc32_of_word_after};
use crate::list::address::split_port;
use crate::report::limits::MAX_POINTS;

/// The four words of each MD5 digest of `LABEL-0`, `LABEL-1` and so on.
pub fn md5(member: &Member<'_>, points: &mut [u32]) {
    md5_words::<POINTS_PER_DIGEST>(&member.label, points);
}

/// For clients that take the first point strictly above a key: that is the same as the first at or
/// above it, were every point one lower.
pub fn md5_less_one<const WORDS: usize>(member: &Member<'_>, points: &mut [u32]) {
    md5_words::<WORDS>(&member.label, points);
    points.iter_mut().for_each(|point| *point = point.wrapping_sub(1));
}

fn md5_words<const WORDS: usize>(label: &[u8], points: &mut [u32]) {
    let (backend, points) = (Backend::fastest(), points.as_chunks_mut::<WORDS>().0);
    let stem = with_room_for_a_number(label, b'-');
    let (mut texts, mut digests) = (stem.repeat(points.len().min(BATCH)), [[0; BATCH]; 4]);
    for (number, batch) in points.chunks_mut(BATCH).enumerate() {
        let mut messages: [&[u8]; BATCH] = [&[]; BATCH];
        for (lane, text) in texts.chunks_exact_mut(stem.len()).enumerate() {
            messages[lane] = numbered(text, number * BATCH + lane);
        }
        digest_many(backend, &messages[..batch.len()], &mut digests);
        for (lane, words) in batch.iter_mut().enumerate() {
            *words = std::array::from_fn(|word| digests[word][lane]);
        }
    }
}

/// The keys' own hash of the label, `SEPARATOR` and each point's number.
pub fn key_hash<const SEPARATOR: u8>(member: &Member<'_>, points: &mut [u32]) {
    hash_numbered(&member.label, SEPARATOR, points, |text| member.pool.keying.hash.of(text));
}

/// The first big-endian word of the SHA-1 of `LABEL:0`, `LABEL:1` and so on.
pub fn sha1(member: &Member<'_>, points: &mut [u32]) {
    hash_numbered(&member.label, b':', points, |text| {
        let [a, b, c, d, ..]: [u8; 20] = Sha1::digest(text).into();
        u32::from_be_bytes([a, b, c, d])
    });
}

/// Each is the CRC-32 of the host, a NUL, the port and the point before.
pub fn crc_chain(member: &Member<'_>, points: &mut [u32]) {
    let (host, port) = match member.label.strip_prefix(b"unix:") {
        Some(path) => (path, None),
        None => split_port(&member.label),
    };
    let (start, mut previous) = (crc32(&[host, b"\0", port.unwrap_or_default()].concat()), 0);
    for point in points {
        previous = crc32_of_word_after(start, previous);
        *point = previous;
    }
}

/// HAProxy's mixer on the numbers from `first` on.
pub fn mixed_from(first: u32, points: &mut [u32]) {
    for (offset, point) in (0..).zip(points) {
        *point = avalanche(first.wrapping_add(offset));
    }
}

/// The first point ends the server's buckets. A second takes the hash 0.
pub fn bucket_end(member: &Member<'_>, points: &mut [u32]) {
    let keying = member.pool.keying;
    let ends = || [keying.point_before_bucket(member.buckets.end), keying.space().point_before(1)];
    if !points.is_empty() {
        points.copy_from_slice(&ends()[..points.len()]);
    }
}

fn hash_numbered(label: &[u8], separator: u8, points: &mut [u32], hash: impl Fn(&[u8]) -> u32) {
    let mut text = with_room_for_a_number(label, separator);
    for (counter, point) in points.iter_mut().enumerate() {
        *point = hash(numbered(&mut text, counter));
    }
}

/// Enough to number as many points as a ring may have.
const MOST_DIGITS: usize = MAX_POINTS.ilog10() as usize + 1;

fn with_room_for_a_number(label: &[u8], separator: u8) -> Vec<u8> {
    [label, &[separator], &[0; MOST_DIGITS]].concat()
}

/// Writes the counter in decimal into that room, and returns the text up to its end.
#[inline]
fn numbered(text: &mut [u8], mut counter: usize) -> &[u8] {
    let start = text.len() - MOST_DIGITS;
    let end = start + (counter as u32).max(1).ilog10() as usize + 1;
    for digit in text[start..end].iter_mut().rev() {
        (*digit, counter) = (b'0' + (counter % 10) as u8, counter / 10);
    }
    &text[..end]
}
