//! A short name for how a ring answers, which may never change.
//!
//! It is the first 16 hex digits of the MD5 of these lines:
//!
//! 1. `up`, `down` or `nearest`, as the dialect goes; a blank; and what follows
//!    `dialect=` in the directive of the ring's planned form, such as `planned hash=md5`.
//! 2. For each point, in the order of `show --points`: its position in decimal, a tab, its server's address,
//!    a tab, and the zone of the first server with that address, if any. Under rendezvous hashing, the
//!    server's label and a tab come before the position.
//!
//! Each line ends in a newline. Going up, a point is left out if the next one round the ring has the same
//! address; going down, if the one before has. If all points have one address, there is one line for them,
//! with the position 4294967295.

use md5::{Digest, Md5};

use super::Ring;
use crate::dialect::{Dialect, Direction};

/// MD5 is quickest on many lines at a time.
const BLOCK_BYTES: usize = 16 << 10;

/// What follows the position on each machine's lines. They lie together, so that they stay in the cache.
struct LineEnds {
    text: Vec<u8>,
    starts: Vec<u32>,
}

impl LineEnds {
    fn of(ring: &Ring) -> Self {
        let mut ends = Self { text: Vec::new(), starts: vec![0] };
        for &first in &ring.0.groups.firsts {
            let server = &ring.servers()[first];
            let zone = server.zone().unwrap_or_default().as_bytes();
            for part in [b"\t", server.address_bytes(), b"\t", zone, b"\n"] {
                ends.text.extend_from_slice(part);
            }
            ends.starts.push(ends.text.len() as u32);
        }
        ends
    }

    fn get(&self, machine: usize) -> &[u8] {
        &self.text[self.starts[machine] as usize..self.starts[machine + 1] as usize]
    }
}

impl Ring {
    /// Sixteen hex digits that two rings share when they give every key the same replicas in the same
    /// zones, whatever their files look like. It is the same in every release and on every platform,
    /// and is worked out when first asked for.
    ///
    /// ```
    /// let file = ketama::ServerFile::open("examples/pool.servers")?;
    /// let adopted = ketama::Ring::parse(file.plan(None, 0.0)?.text)?;
    /// assert_eq!(adopted.fingerprint(), file.ring()?.fingerprint());
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn fingerprint(&self) -> &str {
        self.fingerprint_for_c().trim_end_matches('\0')
    }

    pub(crate) fn fingerprint_for_c(&self) -> &str {
        self.0.fingerprint.get_or_init(|| Box::new(format!("{:016x}\0", self.digest())))
    }

    fn digest(&self) -> u64 {
        let (circle, direction) = (&self.0.circle, self.dialect().rules.direction);
        // A point plays no part if its keys would go on to another point of the same address.
        let (word, neighbour) = match direction {
            Direction::Up => ("up", Some(1)),
            Direction::Down => ("down", Some(circle.len() - 1)),
            Direction::Nearest => ("nearest", None),
        };
        let machine = |point: usize| {
            let point = point.checked_sub(circle.len()).unwrap_or(point);
            self.0.groups.machines[circle.server(point)] as usize
        };
        let mut md5 =
            Md5::new_with_prefix(format!("{word} {}\n", Dialect::planned_like(*self.keying())));
        let mut text = Vec::with_capacity(2 * BLOCK_BYTES);
        let mut digits = itoa::Buffer::new();
        let ends = LineEnds::of(self);
        let mut add = |position: u32, machine: usize| {
            if self.dialect().is_rendezvous() {
                let owner = &self.servers()[self.owner(position)];
                text.extend_from_slice(&self.dialect().rules.label_of(owner));
                text.push(b'\t');
            }
            text.extend_from_slice(digits.format(position).as_bytes());
            text.extend_from_slice(ends.get(machine));
            if text.len() >= BLOCK_BYTES {
                md5.update(&text);
                text.clear();
            }
        };
        if self.0.groups.machine_count == 1 {
            add(u32::MAX, machine(0));
        } else {
            let counts = |&point: &usize| {
                neighbour.is_none_or(|step| machine(point + step) != machine(point))
            };
            (0..circle.len())
                .filter(counts)
                .for_each(|point| add(circle.position(point), machine(point)));
        }
        md5.update(&text);
        (u128::from_be_bytes(md5.finalize().into()) >> 64) as u64
    }
}
