//! A file of entries, one an item, that is read and updated in place a batch at a time.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::FileExt;

use crate::io::output::Failure;

const HEAD: usize = 31;
/// A batch's requests, or else its answers, then fit in a socket's buffers, so that neither side
/// can block the other for good.
const BATCH_BYTES: usize = 40 << 10;
const BATCH_VALUE_BYTES: u64 = 1 << 20;
/// The most hashes of keys that are held at once.
const HASHES: u64 = 1 << 18;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum State {
    /// No copy of ours is on the new server.
    #[default]
    Uncopied,
    /// A copy was about to be written, and may have been.
    Pending,
    Copied,
    /// The key was found on two servers, so its right value is unknown.
    Contested,
}

#[derive(Default)]
pub struct Entry {
    pub key: Vec<u8>,
    pub size: u32,
    pub state: State,
    /// Of the original, when it was last read.
    pub source_cas: u64,
    /// Of our copy; 0 if there never was one.
    pub copy_cas: u64,
    /// When our copy ends, by this host's clock; 0 for never.
    pub expires: u64,
    /// We have deleted the original, or were about to.
    pub is_retired: bool,
}

impl Entry {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend([self.key.len() as u8, self.state as u8, self.is_retired.into()]);
        out.extend(self.size.to_le_bytes());
        for number in [self.source_cas, self.copy_cas, self.expires] {
            out.extend(number.to_le_bytes());
        }
        out.extend(&self.key);
    }

    /// `None` if the bytes end first.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let key = bytes.get(HEAD..HEAD + usize::from(*bytes.first()?))?.to_vec();
        let number = |at: usize| Some(u64::from_le_bytes(*bytes[at..].first_chunk()?));
        let states = [State::Uncopied, State::Pending, State::Copied, State::Contested];
        Some(Self {
            state: *states.get(usize::from(bytes[1])).filter(|_| !key.is_empty())?,
            is_retired: bytes[2] != 0,
            size: u32::from_le_bytes(*bytes[3..].first_chunk()?),
            source_cas: number(7)?,
            copy_cas: number(15)?,
            expires: number(23)?,
            key,
        })
    }
}

pub struct Ledger {
    file: File,
    length: u64,
    count: u64,
    unwritten: Vec<u8>,
}

pub struct Batch {
    start: u64,
    pub entries: Vec<Entry>,
}

pub fn failure(error: io::Error) -> Failure {
    Failure::Input(format!("cannot keep the journal: {error}"))
}

impl Ledger {
    /// An entry that a killed run left half written is dropped: nothing was done about it yet.
    pub fn open(file: File) -> Result<Self, Failure> {
        let size = file.metadata().map_err(failure)?.len();
        let mut ledger = Self { file, length: size, count: 0, unwritten: Vec::new() };
        let mut whole = 0;
        while let Some(batch) = ledger.read(&mut whole, usize::MAX)? {
            ledger.count += batch.entries.len() as u64;
        }
        if size - whole >= (HEAD + 250) as u64 {
            return Err(Failure::Input(
                "the journal is damaged; before the switch, --force starts afresh".into(),
            ));
        }
        ledger.file.set_len(whole).map_err(failure)?;
        Ok(Self { length: whole, ..ledger })
    }

    pub fn push(&mut self, entry: &Entry) -> Result<(), Failure> {
        entry.encode(&mut self.unwritten);
        self.count += 1;
        if self.unwritten.len() >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.file.write_all_at(&self.unwritten, self.length).map_err(failure)?;
        self.length += std::mem::take(&mut self.unwritten).len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<(), Failure> {
        if self.length == 0 { Ok(()) } else { self.file.sync_data().map_err(failure) }
    }

    /// Up to `most` entries from `position`, which it advances.
    pub fn read(&self, position: &mut u64, most: usize) -> Result<Option<Batch>, Failure> {
        let room = most.saturating_mul(HEAD + 250).min(BATCH_BYTES) as u64;
        let mut bytes = vec![0; (self.length - *position).min(room) as usize];
        self.file.read_exact_at(&mut bytes, *position).map_err(failure)?;
        let mut batch = Batch { start: *position, entries: Vec::new() };
        let (mut used, mut value_bytes) = (0, 0);
        while batch.entries.len() < most
            && value_bytes < BATCH_VALUE_BYTES
            && let Some(entry) = Entry::decode(&bytes[used..])
        {
            used += HEAD + entry.key.len();
            value_bytes += u64::from(entry.size);
            batch.entries.push(entry);
        }
        *position += used as u64;
        Ok((used > 0).then_some(batch))
    }

    pub fn update(&self, batch: &Batch) -> Result<(), Failure> {
        let mut bytes = Vec::with_capacity(BATCH_BYTES);
        batch.entries.iter().for_each(|entry| entry.encode(&mut bytes));
        self.file.write_all_at(&bytes, batch.start).map_err(failure)
    }

    /// Appends the entries of `listed` whose keys are not here. So that memory stays bounded, a long
    /// ledger is compared a slice of the hashes at a time.
    pub fn adopt(&mut self, listed: &Self) -> Result<(), Failure> {
        let (hasher, slices) = (RandomState::new(), self.count.div_ceil(HASHES).max(1));
        for slice in 0..slices {
            let hash_of = |entry: &Entry| {
                Some(hasher.hash_one(&entry.key)).filter(|hash| hash % slices == slice)
            };
            let (mut known, mut position) = (Vec::new(), 0);
            while let Some(batch) = self.read(&mut position, usize::MAX)? {
                known.extend(batch.entries.iter().filter_map(hash_of));
            }
            known.sort_unstable();
            position = 0;
            while let Some(batch) = listed.read(&mut position, usize::MAX)? {
                for entry in &batch.entries {
                    if hash_of(entry).is_some_and(|hash| known.binary_search(&hash).is_err()) {
                        self.push(entry)?;
                    }
                }
            }
        }
        self.flush()
    }
}
