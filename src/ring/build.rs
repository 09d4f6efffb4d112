//! A list to a ring.

use std::sync::Arc;

use super::buckets::WINDOW;
use super::circle::Circle;
use super::groups::Groups;
use super::rare::Rare;
use super::sieve::Sieve;
use super::{Ring, Shared, warnings};
use crate::dialect::{Keying, Layout, List, Pool, Tie, interleave};
use crate::memory::{ensure_room, ensure_room_for_list, sorted, try_filled};
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::MAX_POINTS;

impl Ring {
    pub(crate) fn build(list: List) -> Result<Self, Error> {
        Self::build_for(list, None)
    }

    /// How many points the ring would have, which takes far less time than building it.
    pub(crate) fn count_points_of(list: &List) -> Result<usize, Error> {
        let pool = pool_of(list)?;
        Ok(count_points(list, &pool)?.iter().sum::<u32>() as usize)
    }

    /// With `keys`, the ring is right only for the owners of those, and takes memory only in
    /// proportion to them.
    pub(crate) fn build_for(mut list: List, keys: Option<&[&[u8]]>) -> Result<Self, Error> {
        let rules = list.dialect.rules;
        let pool = pool_of(&list)?;
        let (keying, total_weight) = (pool.totals.keying, pool.totals.weight);
        let mut counts = count_points(&list, &pool)?;
        let contenders = pool.contenders();
        let circle = match rules.layout {
            Layout::Table(buckets) => {
                let steps: Vec<u32> =
                    (0..buckets).map(|bucket| bucket * (u32::MAX / buckets)).collect();
                let hashed =
                    place_points(&list, &pool, &mut counts, Some(Sieve::new(steps.clone())?))?;
                tabulate(
                    &mut steps.iter().map(|&step| hashed.server(hashed.index_above(step))),
                    &keying,
                    &mut counts,
                )?
            }
            Layout::Interleaved => {
                tabulate(&mut interleave::owners(&list.servers), &keying, &mut counts)?
            }
            _ => {
                let positions = keys
                    .map(|keys| keys.iter().map(|key| keying.position(key, &contenders)).collect());
                place_points(&list, &pool, &mut counts, positions.map(Sieve::new).transpose()?)?
            }
        };

        // For what follows, and for the shares or the diff that is asked for next.
        ensure_room_for_list(2 * list.servers.len(), 0)?;
        let groups = Groups::new(&list.servers, &counts)?;
        let rare = if keys.is_some() { None } else { Rare::new(&circle, &groups, &counts)? };
        warnings::examine(&mut list, &counts, &groups)?;
        let (fingerprint, attachment) = Default::default();
        Ok(Self(Arc::new(Shared {
            list,
            keying,
            contenders,
            circle,
            counts,
            groups,
            rare,
            total_weight,
            fingerprint,
            attachment,
        })))
    }
}

fn pool_of(list: &List) -> Result<Pool<'_>, Error> {
    Pool::new(list.dialect.rules, list.dialect.keying, &list.servers)
        .map_err(|(kind, server)| kind.at(server.and_then(|server| list.line_of(server))))
}

fn count_points(list: &List, pool: &Pool<'_>) -> Result<Vec<u32>, Error> {
    let mut counts = Vec::with_capacity(list.servers.len());
    let mut total: u64 = 0;
    for index in 0..list.servers.len() {
        let count = (list.dialect.rules.count)(&pool.member(index));
        total = total.saturating_add(count);
        if total > MAX_POINTS as u64 {
            return Err(ErrorKind::TooManyPoints.at(list.line_of(index)));
        }
        counts.push(count as u32);
    }
    match total {
        0 if list.dialect.is_planned() => {
            let reason = "needs points= on its lines; `ketama plan` writes them from a file in another dialect".into();
            Err(ErrorKind::BadOption { text: "dialect=planned".to_owned(), reason }.into())
        }
        0 => Err(ErrorKind::NoPoints.into()),
        _ => Ok(counts),
    }
}

/// `counts` is left with the points that passed the sieve.
fn place_points(
    list: &List,
    pool: &Pool<'_>,
    counts: &mut [u32],
    mut sieve: Option<Sieve>,
) -> Result<Circle, ErrorKind> {
    let expected = if sieve.is_some() { 0 } else { counts.iter().sum::<u32>() as usize };
    let (mut positions, mut filled) = (try_filled(0, expected + WINDOW)?, 0);
    for (index, count) in counts.iter_mut().enumerate() {
        let end = filled + *count as usize;
        if let Some(more) = (end + WINDOW).checked_sub(positions.len()) {
            positions.try_reserve(more).map_err(|_| ErrorKind::OutOfMemory)?;
            positions.resize(end + WINDOW, 0);
        }
        (list.dialect.rules.points)(&pool.member(index), &mut positions[filled..end]);
        if let Some(sieve) = &mut sieve {
            *count = sieve.sift(&mut positions[filled..end]);
        }
        filled += *count as usize;
    }
    positions.truncate(filled + WINDOW);
    let mut circle = Circle::new(positions, counts)?;
    if list.dialect.rules.tie != Tie::FirstListed {
        circle.order_ties(|position, tied| pool.order_tied(position, tied))?;
    }
    Ok(circle)
}

/// A point at the end of each bucket, for the next of `owners`.
fn tabulate(
    owners: &mut dyn Iterator<Item = usize>,
    keying: &Keying,
    counts: &mut [u32],
) -> Result<Circle, ErrorKind> {
    let buckets = keying.buckets.map_or(0, |buckets| buckets.count);
    ensure_room(64 * buckets as usize)?;
    let table = sorted(owners.zip((1..=buckets).map(|end| keying.point_before_bucket(end.into()))));
    counts.fill(0);
    table.iter().for_each(|&(server, _)| counts[server] += 1);
    Circle::new(table.iter().map(|&(_, end)| end).chain([0; WINDOW]).collect(), counts)
}
