//! pymemcache's rendezvous hashing: each server scores `LABEL-KEY` with MurmurHash3, and the highest wins.
//!
//! A look-up costs time in proportion to the servers. To keep that small, each label is hashed in
//! advance up to its last whole word. Labels that leave the same number of bytes over then meet the
//! same words of the key, so they take each step together, in vector registers.

/// How many servers are scored at a time.
const LANES: usize = 32;

/// The servers of a rendezvous pool. It is empty for any other.
#[derive(Default, PartialEq, Eq)]
pub struct Contenders(Vec<Block>);

/// Up to `LANES` servers whose labels leave the same number of bytes over.
#[derive(Default, PartialEq, Eq)]
struct Block {
    count: usize,
    bytes_over: usize,
    /// The hash of the label's whole words.
    states: [u32; LANES],
    /// The bytes that are over, as the low end of a word.
    rests: [u32; LANES],
    lengths: [u32; LANES],
    buckets: [u32; LANES],
}

impl Contenders {
    /// Takes the labels in the order of their buckets.
    pub fn new<'a>(labels: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut groups: [Vec<Block>; 4] = Default::default();
        for (bucket, label) in (0..).zip(labels) {
            let text: Vec<u8> = low_bytes(label).chain([b'-']).collect();
            let (words, rest) = text.as_chunks::<4>();
            let group = &mut groups[rest.len()];
            if group.last().is_none_or(|block| block.count == LANES) {
                group.push(Block { bytes_over: rest.len(), ..Block::default() });
            }
            let last = group.len() - 1;
            let block = &mut group[last];
            let words = words.iter().map(|word| scramble(u32::from_le_bytes(*word)));
            block.states[block.count] = words.fold(0, absorb);
            block.rests[block.count] = super::wordwise::little_endian(rest);
            block.lengths[block.count] = text.len() as u32;
            block.buckets[block.count] = bucket;
            block.count += 1;
        }
        Self(groups.into_iter().flatten().collect())
    }

    /// The bucket with the highest score; of equals, the later.
    pub fn winner(&self, key: &[u8]) -> u32 {
        let mut best = (0, 0);
        for block in &self.0 {
            let scores = block.scores(key);
            best = scores.into_iter().zip(block.buckets).take(block.count).fold(best, Ord::max);
        }
        let (_, bucket) = best;
        bucket
    }
}

impl Block {
    fn scores(&self, key: &[u8]) -> [u32; LANES] {
        let mut key = low_bytes(key);
        // The key's next bytes as a word that has room for so many, and how many there were.
        let mut next_word = |room: usize| {
            let mut word = 0;
            let mut count = 0;
            for byte in key.by_ref().take(room) {
                word |= u32::from(byte) << (8 * (4 - room + count));
                count += 1;
            }
            (word, count)
        };
        let mut states = self.states;
        let (word, mut length) = next_word(4 - self.bytes_over);
        let mut last_words = self.rests.map(|rest| scramble(rest | word));
        let mut is_word_whole = self.bytes_over + length == 4;
        while is_word_whole {
            for lane in 0..LANES {
                states[lane] = absorb(states[lane], last_words[lane]);
            }
            let (word, count) = next_word(4);
            last_words = [scramble(word); LANES];
            length += count;
            is_word_whole = count == 4;
        }
        std::array::from_fn(|lane| {
            let whole_length = self.lengths[lane].wrapping_add(length as u32);
            finish(states[lane] ^ last_words[lane] ^ whole_length)
        })
    }
}

/// pymemcache hashes the low byte of each character, and not its UTF-8.
/// A byte that is no part of a character is taken as it is.
fn low_bytes(mut text: &[u8]) -> impl Iterator<Item = u8> {
    std::iter::from_fn(move || {
        let &first = text.first()?;
        let (byte, length) = if first.is_ascii() { (first, 1) } else { first_character(text) };
        text = &text[length..];
        Some(byte)
    })
}

/// Its low byte, and its length in UTF-8.
#[cold]
fn first_character(text: &[u8]) -> (u8, usize) {
    let start = &text[..text.len().min(4)];
    let character = start.utf8_chunks().next().and_then(|chunk| chunk.valid().chars().next());
    character.map_or((text[0], 1), |character| (character as u8, character.len_utf8()))
}

fn scramble(word: u32) -> u32 {
    word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
}

fn absorb(state: u32, scrambled: u32) -> u32 {
    (state ^ scrambled).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
}

fn finish(state: u32) -> u32 {
    let state = (state ^ state >> 16).wrapping_mul(0x85eb_ca6b);
    let state = (state ^ state >> 13).wrapping_mul(0xc2b2_ae35);
    state ^ state >> 16
}
