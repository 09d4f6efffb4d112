//! Which dialect a client speaks, judged from where it put some keys.

mod evidence;
mod spelling;

use std::cmp::Reverse;

use super::file::ServerFile;
use crate::dialect::{Dialect, List};
use crate::list::Server;
use crate::reader;
use crate::reader::write::Rewriter;
use crate::report::error::{Error, ErrorKind};
use crate::ring::Ring;
use evidence::Evidence;
use spelling::{SPELLINGS, Spelling};

/// Candidates that differ on fewer keys than this are the same for practical purposes. Some always
/// differ at a shared point, or for a key that is exactly on a point.
const NEGLIGIBLE: f64 = 0.001;
/// The search for a prefix or a spelling tries this many samples before it tries them all.
const SCOUTS: usize = 128;

/// How well one way of placing keys explains the samples.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Agreement {
    /// The dialect to name in the directive. `None` stands for the file with no directive, where
    /// the original libketama misreads it.
    pub dialect: Option<Dialect>,
    /// How many samples it places where they were seen.
    pub matches: usize,
    /// The start of every key, which the client leaves out of the hash.
    pub key_prefix: Vec<u8>,
    /// How the client's list differs from the file's, in words.
    pub spelling: Option<&'static str>,
}

/// All that [`ServerFile::investigate`] finds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Identification {
    /// The best comes first; among equals, the simplest and the file's own.
    pub ranking: Vec<Agreement>,
    /// The dialects that could not be tried on this list, and why.
    pub left_out: Vec<(Dialect, Error)>,
    /// Whether there are so many samples that a wrong candidate would not fit them all by luck.
    pub has_enough_samples: bool,
    /// If so, the other candidates that fit them all.
    pub rivals: Vec<Rival>,
    /// The file to use, if the best candidate needs more than a directive.
    pub server_file: Option<Vec<u8>>,
    samples: usize,
}

/// A candidate that explains every sample as well as the best does.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Rival {
    /// Its place in the ranking.
    pub rank: usize,
    /// The fraction of 16,384 keys, made up from the samples', that it places otherwise.
    pub differs: f64,
    /// One such key: where the client puts it tells the two apart.
    pub telling_key: Option<Vec<u8>>,
}

impl Identification {
    /// The best candidate, if the samples bear it out and leave no other that matters.
    pub fn recommendation(&self) -> Option<&Agreement> {
        let is_clear = self.rivals.iter().all(|rival| rival.differs < NEGLIGIBLE);
        self.ranking
            .first()
            .filter(|best| best.matches == self.samples && self.has_enough_samples && is_clear)
    }
}

impl ServerFile {
    /// Tries the file's servers in every dialect, with every hash, against pairs of a key and the
    /// address where a client put it. The best comes first; among equals, the file's own.
    pub fn identify(
        &self,
        samples: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<Vec<Agreement>, Error> {
        Ok(DialectSearch::new(self, Evidence::new(samples)?).rank_dialects()?.ranking)
    }

    /// As [`identify`](Self::identify), but if nothing fits it goes on to key prefixes and to other
    /// spellings of the addresses, and it weighs how far the result can be trusted.
    pub fn investigate(
        &self,
        samples: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<Identification, Error> {
        let inquiry = DialectSearch::new(self, Evidence::new(samples)?);
        let mut found = inquiry.rank_dialects()?;
        if found.ranking[0].matches < samples.len() {
            found.ranking.extend(inquiry.search_further(found.ranking[0].matches)?);
            found.ranking.sort_by_key(|candidate| Reverse(candidate.matches));
        }
        let best = &found.ranking[0];
        let list = inquiry.list_of(best)?;
        found.has_enough_samples = inquiry.evidence.rules_out_luck(&list);
        if best.spelling.is_some() {
            let lines = list.servers.iter().map(|server| Some(server.clone()));
            let mut rewriter = Rewriter::new(list.dialect, &list.state);
            rewriter.replace(&self.text, &list, lines)?;
            found.server_file = Some(rewriter.finish()?);
        }
        if found.has_enough_samples && best.matches == samples.len() {
            found.rivals = inquiry.rivals(&found.ranking)?;
        }
        Ok(found)
    }
}

struct DialectSearch<'a> {
    file: &'a ServerFile,
    evidence: Evidence<'a>,
    /// The file's own reading, if it has one.
    own: Option<List>,
    dialects: Vec<Dialect>,
}

impl<'a> DialectSearch<'a> {
    fn new(file: &'a ServerFile, evidence: Evidence<'a>) -> Self {
        let own = reader::read(&file.text).ok();
        let own_dialect = own.as_ref().map(|list| list.dialect);
        let tag = own_dialect.and_then(|dialect| dialect.keying.tag);
        let has_braces = evidence.keys.iter().any(|key| key.contains(&b'{'));
        let mut dialects = Dialect::variants(tag.or(has_braces.then_some(*b"{}")));
        dialects.retain(|&dialect| Some(dialect) != own_dialect);
        dialects.splice(..0, own_dialect);
        Self { file, evidence, own, dialects }
    }

    fn list(&self, dialect: Option<Dialect>, spelling: Option<&Spelling>) -> Result<List, Error> {
        let mut list = match dialect {
            Some(_) => reader::read_as_written(&self.file.text, dialect)?,
            None => reader::read(&self.file.text)?,
        };
        if let Some(spelling) = spelling {
            spelling.apply(&mut list, &self.evidence);
        }
        Ok(list)
    }

    fn list_of(&self, candidate: &Agreement) -> Result<List, Error> {
        self.list(
            candidate.dialect,
            SPELLINGS.iter().find(|one| Some(one.words) == candidate.spelling),
        )
    }

    fn judge(
        &self,
        dialect: Option<Dialect>,
        spelling: Option<&Spelling>,
        prefix: usize,
    ) -> Result<Agreement, Error> {
        let keys = &self.evidence.keys;
        let hashed: Vec<&[u8]> = keys.iter().map(|key| &key[prefix..]).collect();
        let ring = Ring::build_for(self.list(dialect, spelling)?, Some(&hashed))?;
        Ok(Agreement {
            dialect,
            matches: self.evidence.matches(&ring, &hashed),
            key_prefix: keys.first().map_or(Vec::new(), |key| key[..prefix].to_vec()),
            spelling: spelling.map(|spelling| spelling.words),
        })
    }

    /// The ranking is not empty.
    fn rank_dialects(&self) -> Result<Identification, Error> {
        let (mut ranking, mut left_out) = (Vec::new(), Vec::new());
        if self
            .own
            .iter()
            .flat_map(|list| &list.warnings)
            .any(|warning| warning.kind().is_misreading())
        {
            ranking.extend(self.judge(None, None, 0));
        }
        for &dialect in &self.dialects {
            match self.judge(Some(dialect), None, 0) {
                Ok(agreement) => ranking.push(agreement),
                Err(error) if matches!(error.kind(), ErrorKind::OutOfMemory) => return Err(error),
                Err(error) => left_out.push((dialect, error)),
            }
        }
        let samples = self.evidence.keys.len();
        if ranking.iter().all(|found| found.dialect.is_none() && found.matches < samples) {
            return Err(left_out.remove(0).1.in_file(&self.file.path));
        }
        ranking.sort_by_key(|found| Reverse(found.matches));
        Ok(Identification {
            ranking,
            left_out,
            has_enough_samples: false,
            rivals: Vec::new(),
            server_file: None,
            samples,
        })
    }

    /// The candidates with a key prefix or a spelling that explain nearly every sample, and more
    /// than `to_beat`.
    fn search_further(&self, to_beat: usize) -> Result<Vec<Agreement>, Error> {
        let scouts = &self.evidence.keys[..self.evidence.keys.len().min(SCOUTS)];
        let prefixes = 0..=self.evidence.common_prefix();
        let cut: Vec<&[u8]> =
            prefixes.flat_map(|prefix| scouts.iter().map(move |key| &key[prefix..])).collect();
        let mut found = Vec::new();
        for spelling in [None].into_iter().chain(SPELLINGS.iter().map(Some)) {
            for dialect in self.dialects.iter().copied().map(Some) {
                let Ok(mut list) = self.list(dialect, None) else { continue };
                if spelling.is_some_and(|spelling| !spelling.apply(&mut list, &self.evidence)) {
                    continue;
                }
                let Ok(ring) = Ring::build_for(list, Some(&cut)) else { continue };
                let is_promising =
                    |keys: &[&[u8]]| 10 * self.evidence.matches(&ring, keys) >= 9 * keys.len();
                if let Some(prefix) = cut.chunks(scouts.len()).position(is_promising) {
                    found.push(self.judge(dialect, spelling, prefix)?);
                }
            }
        }
        found.retain(|candidate| candidate.matches > to_beat);
        Ok(found)
    }

    fn rivals(&self, ranking: &[Agreement]) -> Result<Vec<Rival>, Error> {
        let probes = self.evidence.probes();
        let place = |candidate: &Agreement| -> Result<Vec<usize>, Error> {
            let keys: Vec<&[u8]> =
                probes.iter().map(|key| &key[candidate.key_prefix.len()..]).collect();
            Ok(Ring::build_for(self.list_of(candidate)?, Some(&keys))?.lookup_many(&keys))
        };
        let (best, servers) = (place(&ranking[0])?, self.list_of(&ranking[0])?.servers);
        let address = |server: usize| servers.get(server).map(Server::address_bytes);
        let fitting =
            ranking.iter().take_while(|candidate| candidate.matches == ranking[0].matches);
        let rival = |(rank, candidate)| {
            let theirs = place(candidate)?;
            let mut differing =
                (0..probes.len()).filter(|&probe| address(best[probe]) != address(theirs[probe]));
            let differs = differing.clone().count() as f64 / probes.len() as f64;
            Ok(Rival {
                rank,
                differs,
                telling_key: differing.next().map(|probe| probes[probe].clone()),
            })
        };
        fitting.enumerate().skip(1).map(rival).collect()
    }
}
