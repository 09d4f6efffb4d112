//! Which dialect a client speaks, judged from where it put some keys.

use std::cmp::Reverse;

use super::ServerFile;
use crate::dialect::label::without_default_port;
use crate::{Dialect, Error, ErrorKind, Ring, reader};

/// How well one way of placing keys explains the samples.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Agreement {
    /// The dialect to name in the directive. `None` stands for the file with no directive, where
    /// the original libketama misreads it.
    pub dialect: Option<Dialect>,
    /// How many samples it places where they were seen.
    pub matches: usize,
}

impl ServerFile {
    /// Tries the file's servers in every dialect, with every hash, against pairs of a key and the
    /// address where a client put it. The best comes first; among equals, the file's own.
    pub fn identify(
        &self,
        samples: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<Vec<Agreement>, Error> {
        let keys: Vec<&[u8]> = samples.iter().map(|(key, _)| key.as_ref()).collect();
        let judge = |dialect, ring: &Ring| {
            let placed = ring
                .lookup_many(&keys)
                .into_iter()
                .map(|server| ring.servers()[server].address_bytes());
            let matches = placed
                .zip(samples)
                .filter(|(ours, (_, seen))| {
                    without_default_port(ours) == without_default_port(seen.as_ref())
                })
                .count();
            Agreement { dialect, matches }
        };

        let own = self.ring();
        let own_dialect = own.as_ref().ok().map(Ring::dialect);
        let tag = own_dialect.and_then(|dialect| dialect.keying.tag);
        let tag = tag.or(keys.iter().any(|key| key.contains(&b'{')).then_some(*b"{}"));
        let misread = own
            .as_ref()
            .ok()
            .filter(|ring| ring.warnings().iter().any(|w| w.kind().is_misreading()));
        let mut ranking: Vec<Agreement> =
            misread.map(|ring| judge(None, ring)).into_iter().collect();
        let mut first_refusal = None;
        for dialect in Dialect::variants(tag) {
            match reader::read_as_written(&self.text, Some(dialect)).and_then(Ring::build) {
                Ok(ring) => ranking.push(judge(Some(dialect), &ring)),
                Err(error) if matches!(error.kind(), ErrorKind::OutOfMemory) => return Err(error),
                // A client of a dialect that refuses the list cannot be running it.
                Err(error) => first_refusal = first_refusal.or(Some(error)),
            }
        }
        let is_uninformed =
            ranking.iter().all(|found| found.dialect.is_none() && found.matches < samples.len());
        if let Some(error) = first_refusal.filter(|_| is_uninformed) {
            return Err(error.in_file(&self.path));
        }
        ranking.sort_by_key(|found| {
            (Reverse(found.matches), found.dialect.is_some(), found.dialect != own_dialect)
        });
        Ok(ranking)
    }
}
