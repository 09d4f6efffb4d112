//! The immutable ring.

mod bounded;
mod buckets;
mod build;
mod circle;
mod down;
mod fingerprint;
mod firsts;
mod groups;
mod live;
mod lookup;
mod names;
#[allow(unsafe_code)]
mod prefetch;
mod ranges;
mod rare;
mod replicas;
mod seen;
mod sieve;
mod walk;
mod warnings;

use std::any::Any;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, Weak};

use once_cell::race::OnceBox;

pub use circle::Point;
pub(crate) use down::Flags;
pub(crate) use firsts::Firsts;
pub(crate) use groups::Groups;
pub use ranges::{Range, Share};
pub use replicas::Replicas;
pub(crate) use warnings::examine_target_list;

use crate::dialect::{Dialect, Keying, List};
use crate::hash::rendezvous::Contenders;
use crate::list::Server;
use crate::memory::ensure_room_for_list;
use crate::reader;
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::{MAX_MCS_ADDRESS_BYTES, MAX_SERVERS};
use crate::report::quote::quote;
use crate::report::warning::Warning;
use circle::Circle;

/// What the C shell attaches.
const ATTACHED_BYTES_A_POINT: usize = 28;

/// A pool of servers, and the rule that gives each key to one of them.
///
/// A ring never changes, can be shared between threads, and is cheap to clone. Answers name a
/// server by its index in [`servers`](Self::servers).
#[derive(Clone)]
pub struct Ring(Arc<Shared>);

struct Shared {
    list: List,
    /// The dialect's, with the buckets that the list gives it.
    keying: Keying,
    contenders: Contenders,
    circle: Circle,
    /// The number of points of each server.
    counts: Vec<u32>,
    groups: Groups,
    rare: Option<rare::Rare>,
    total_weight: u64,
    /// These two are filled without a lock, which a fork could leave held.
    fingerprint: OnceBox<String>,
    attachment: OnceBox<Box<dyn Any + Send + Sync + RefUnwindSafe + UnwindSafe>>,
}

impl Ring {
    /// A ring that places keys as libketama does.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("10.0.0.1:11211", 600), ("10.0.0.2:11211", 300)])?;
    /// assert_eq!(ring.servers()[1].weight(), 300);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn new(servers: impl IntoIterator<Item = impl Into<Server>>) -> Result<Self, Error> {
        Self::with_dialect(Dialect::LIBKETAMA, servers)
    }

    /// A ring that places keys as `dialect` does.
    pub fn with_dialect(
        dialect: Dialect,
        servers: impl IntoIterator<Item = impl Into<Server>>,
    ) -> Result<Self, Error> {
        let servers = servers.into_iter().take(MAX_SERVERS + 1);
        ensure_room_for_list(servers.size_hint().0, 0)?;
        let checked = servers.map(Into::into).map(|server: Server| server.check().map(|()| server));
        Self::build(List::new(dialect, checked.collect::<Result<_, _>>()?))
    }

    /// The ring for the text of a server file.
    ///
    /// ```
    /// // With no final newline the original reads 300 as 30. So do we, and we say so.
    /// let ring = ketama::Ring::parse("10.0.0.1:11211 600\n10.0.0.2:11211 300")?;
    /// assert_eq!(ring.servers()[1].weight(), 30);
    /// assert_eq!(ring.warnings()[0].line(), Some(2));
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self, Error> {
        Self::build(reader::read(text.as_ref())?)
    }

    /// A server file that gives this ring. It fails for an address that a file cannot hold.
    ///
    /// ```
    /// let ring = ketama::Ring::new([("a:11211", 2), ("b:11211", 1)])?;
    /// assert_eq!(ketama::Ring::parse(ring.to_text()?)?.fingerprint(), ring.fingerprint());
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn to_text(&self) -> Result<Vec<u8>, Error> {
        reader::write::text_of(self.list())
    }

    /// A new ring with `server` at the end of the list. Its address must be new. In a planned
    /// ring it has no keys until it is [planned](crate::ServerFile::plan).
    pub fn with_server(&self, server: impl Into<Server>) -> Result<Self, Error> {
        let server = server.into();
        server.check()?;
        if self.servers().iter().any(|known| known.address_bytes() == server.address_bytes()) {
            return Err(ErrorKind::AlreadyListed(quote(server.address_bytes())).into());
        }
        self.with_list(self.servers().iter().cloned().chain([server]))
    }

    /// A new ring without the server at `address`. Later servers' indexes go down.
    pub fn without_server(&self, address: impl AsRef<[u8]>) -> Result<Self, Error> {
        let address = address.as_ref();
        let others = self.servers().iter().filter(|server| server.address_bytes() != address);
        if others.clone().count() == self.servers().len() {
            return Err(ErrorKind::NotListed(quote(address)).into());
        }
        self.with_list(others.cloned())
    }

    fn with_list(&self, servers: impl Iterator<Item = Server>) -> Result<Self, Error> {
        ensure_room_for_list(self.servers().len(), self.text_bytes())?;
        Self::build(List::new(self.dialect(), servers.collect()))
    }

    /// The servers, in list order.
    #[inline]
    pub fn servers(&self) -> &[Server] {
        &self.0.list.servers
    }

    /// Whose placement the ring follows.
    #[inline]
    pub fn dialect(&self) -> Dialect {
        self.0.list.dialect
    }

    /// What is doubtful in the list, in line order. The Rust interface never prints.
    pub fn warnings(&self) -> &[Warning] {
        &self.0.list.warnings
    }

    /// Every point, ascending. There is at least one.
    pub fn points(&self) -> impl ExactSizeIterator<Item = Point> {
        self.0.circle.points()
    }

    /// Fails if an address is too long for `ketama.h`, so that `ketama_roll` would refuse the list.
    pub fn check_for_ketama_h(&self) -> Result<(), Error> {
        let mut addresses = self.servers().iter().map(Server::address_bytes).enumerate();
        match addresses.find(|(_, address)| address.len() > MAX_MCS_ADDRESS_BYTES) {
            Some((index, address)) => {
                Err(ErrorKind::AddressTooLongForMcs(quote(address)).at(self.list().line_of(index)))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn groups(&self) -> &Groups {
        &self.0.groups
    }

    pub(crate) fn point_counts(&self) -> &[u32] {
        &self.0.counts
    }

    #[inline]
    pub(crate) fn keying(&self) -> &Keying {
        &self.0.keying
    }

    /// Whether each key has the same position on both rings.
    pub(crate) fn positions_keys_like(&self, other: &Self) -> bool {
        self.keying().is_like(other.keying()) && self.0.contenders == other.0.contenders
    }

    /// For a ring that was imported from a proxy, which part of a logged request that proxy hashes,
    /// such as `path` or `param:id`. It plays no part in placement.
    pub fn log_key(&self) -> Option<&str> {
        self.list().state.client.log_key.as_deref()
    }

    /// How many copies of each item the clients keep, if the file says.
    pub fn client_copies(&self) -> Option<usize> {
        self.list().state.client.copies
    }

    /// What the clients store before each key and do not hash, percent-encoded. `ketama import`
    /// writes it in a file for PHP's sessions, and in no other.
    pub fn key_prefix(&self) -> Option<&str> {
        self.list().state.client.key_prefix.as_deref()
    }

    /// Whether the file is marked as one for sessions, or may have been imported from a session
    /// handler with this dialect.
    pub fn fits_sessions(&self, handler: Dialect) -> bool {
        let own = self.dialect();
        if self.key_prefix().is_some() {
            return true;
        } else if own.is_planned() {
            // A plan keeps only how keys are hashed, and may have any weights.
            let has_buckets = own.keying.buckets.is_some();
            let keying = Keying { buckets: None, ..own.keying };
            return keying == handler.keying && has_buckets == handler.rules.is_modulo();
        }
        // In this mode the handler ignores its servers' weights, and an application does not.
        let has_weights = self.servers().iter().any(|server| server.weight() > 1);
        own == handler && !(has_weights && handler == Dialect::LIBMEMCACHED_CONSISTENT)
    }

    pub(crate) fn list(&self) -> &List {
        &self.0.list
    }

    /// One value of one type that is made on first use and lives as long as the ring.
    pub(crate) fn attachment<T: Any + Send + Sync + RefUnwindSafe + UnwindSafe>(
        &self,
        make: impl FnOnce() -> Result<T, Error>,
    ) -> Result<&T, Error> {
        let attached = self
            .0
            .attachment
            .get_or_try_init(|| make().map(|value| Box::new(Box::new(value) as _)))?;
        let attached: &dyn Any = &**attached;
        Ok(attached.downcast_ref().expect("only the C shell attaches"))
    }

    fn text_bytes(&self) -> usize {
        self.servers()
            .iter()
            .map(|server| {
                let points = server.points().map_or(0, |points| 2 * points.positions.len());
                server.address().len()
                    + [server.name(), server.zone()]
                        .into_iter()
                        .flatten()
                        .map(str::len)
                        .sum::<usize>()
                    + points
            })
            .sum()
    }

    /// Roughly the most memory that the ring can come to hold.
    pub(crate) fn greatest_size(&self) -> usize {
        self.size() + self.points().len() * ATTACHED_BYTES_A_POINT
    }

    /// The same if the C shell attaches nothing.
    pub(crate) fn size(&self) -> usize {
        let entries = self.servers().len() + self.warnings().len();
        let rare_points = self.0.rare.as_ref().map_or(0, |rare| rare.circle.len());
        10 * (self.points().len() + rare_points) + 160 * entries + 2 * self.text_bytes()
    }

    pub(crate) fn downgrade(&self) -> WeakRing {
        WeakRing(Arc::downgrade(&self.0))
    }
}

/// Finds a ring again for as long as somebody holds it.
pub(crate) struct WeakRing(Weak<Shared>);

impl WeakRing {
    pub(crate) fn upgrade(&self) -> Option<Ring> {
        self.0.upgrade().map(Ring)
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ring")
            .field("dialect", &self.dialect())
            .field("servers", &self.servers())
            .finish()
    }
}
