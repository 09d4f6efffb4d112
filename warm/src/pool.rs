//! The servers of both rings as one list of nodes, and where each ring keeps a key.

use arrayvec::ArrayVec;

use crate::options::{Part, Scope};
use crate::side::{NEW, OLD, SIDES, Side};

pub const MOST_COPIES: usize = 8;
/// What the keys of our own markers and probes start with.
pub const OWN_PREFIX: &str = "ketama-warm:";
/// php-memcached stores this before a session's id, and does not hash it.
pub const SESSION_PREFIX: &str = "memc.sess.key.";

/// A server's place in [`Placement::names`].
pub type Node = usize;
/// The nodes on which a ring keeps a key, its owner first.
pub type Homes = ArrayVec<Node, MOST_COPIES>;

/// The two rings.
pub trait Placement {
    /// The addresses in either ring, sorted, so that all runs number them alike.
    fn names(&self) -> &[String];
    fn fingerprint(&self, side: Side) -> &str;
    fn has(&self, side: Side, node: Node) -> bool;
    /// False only if no key moves to it.
    fn may_gain(&self, node: Node) -> bool;
    /// Where a client that keeps `count` copies of an item puts them.
    fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes;
    /// Where a client turns when the key's owner is down.
    fn fallback(&self, side: Side, hashed: &[u8], is_down: &[bool]) -> Option<Node>;
    fn has_pecl_sessions(&self) -> bool;
}

pub struct Pool<'a> {
    pub placement: &'a dyn Placement,
    pub scope: Scope,
    pub part: Part,
    pub is_down: Vec<bool>,
    /// For each node, the first that is the same server.
    pub canonical: Vec<Node>,
    /// The part that lists each node and, for an old server, has its keys.
    part_of: Vec<u8>,
    /// Under any of its names: whether each ring has it, and whether keys may move to it.
    roles: Vec<[bool; 3]>,
}

/// Where both rings keep one key.
#[derive(PartialEq)]
pub struct Route {
    pub homes: [Homes; 2],
}

/// Two servers that are to hold the same item.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Ends {
    pub nodes: [Node; 2],
    /// The second only takes the first one's value: it has a client's further copy on this ring.
    pub mirror_on: Option<Side>,
}

impl<'a> Pool<'a> {
    pub fn new(placement: &'a dyn Placement, scope: Scope, part: Part) -> Self {
        let count = placement.names().len();
        let (is_down, part_of) = (Vec::new(), Vec::new());
        let canonical = (0..count).collect();
        let mut pool =
            Self { placement, scope, part, is_down, canonical, part_of, roles: Vec::new() };
        pool.renew();
        pool
    }

    /// After a change of `scope` or `canonical`.
    pub fn renew(&mut self) {
        let names = self.placement.names();
        self.is_down = names.iter().map(|name| self.scope.down.contains(name)).collect();
        self.roles = vec![[false; 3]; names.len()];
        for node in self.nodes() {
            let roles = [
                self.placement.has(OLD, node),
                self.placement.has(NEW, node),
                self.placement.may_gain(node),
            ];
            self.roles[self.canonical[node]]
                .iter_mut()
                .zip(roles)
                .for_each(|(known, role)| *known |= role);
        }
        let mut order: Vec<Node> = self.nodes().collect();
        order.sort_by_key(|&node| !self.placement.has(OLD, node));
        self.part_of = vec![0; names.len()];
        for (place, node) in order.into_iter().enumerate() {
            self.part_of[node] = (place % usize::from(self.part.of)) as u8 + 1;
        }
    }

    pub fn nodes(&self) -> std::ops::Range<Node> {
        0..self.placement.names().len()
    }

    pub fn name(&self, node: Node) -> String {
        self.placement.names()[node].clone()
    }

    pub fn node_named(&self, name: &str) -> Option<Node> {
        self.placement.names().binary_search_by(|known| known.as_str().cmp(name)).ok()
    }

    /// Whether we talk to it: it is not down, and not a second name.
    pub fn is_used(&self, node: Node) -> bool {
        !self.is_down[node] && self.canonical[node] == node
    }

    pub fn used_nodes(&self) -> Vec<Node> {
        self.nodes().filter(|&node| self.is_used(node)).collect()
    }

    pub fn has(&self, side: Side, node: Node) -> bool {
        self.roles[node][side]
    }

    pub fn is_in_own_part(&self, node: Node) -> bool {
        self.part_of[node] == self.part.number
    }

    /// Whether a key of this part can be on that side of a change there.
    pub fn may_hold(&self, side: Side, node: Node) -> bool {
        match side {
            _ if !self.scope.is_plain() => true,
            OLD => self.has(OLD, node) && self.is_in_own_part(node),
            _ => self.roles[node][2],
        }
    }

    pub fn is_own_key(&self, hashed: &[u8]) -> bool {
        self.part.of == 1 || self.is_in_own_part(self.copies(OLD, hashed, 1)[0])
    }

    /// What is hashed of a key; `None` if the key is to be left alone.
    pub fn hashed<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let hashed = key.strip_prefix(&self.scope.key_prefix[..])?;
        let is_left = self.scope.leave.iter().any(|prefix| key.starts_with(prefix));
        (!is_left && !key.starts_with(OWN_PREFIX.as_bytes()) && !self.is_session_lock(hashed))
            .then_some(hashed)
    }

    /// A lock is released where it was taken, so its copy would lock the user out until it expired.
    fn is_session_lock(&self, hashed: &[u8]) -> bool {
        let is_session_id = |id: &[u8]| {
            id.len() >= 22 && id.iter().all(|b| b.is_ascii_alphanumeric() || b",-".contains(b))
        };
        match (hashed.strip_prefix(b"lock."), &self.scope.key_prefix[..]) {
            _ if self.placement.has_pecl_sessions() => hashed.ends_with(b".lock"),
            (None, _) | (_, b"") => false,
            (Some(id), prefix) => prefix == SESSION_PREFIX.as_bytes() || is_session_id(id),
        }
    }

    pub fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes {
        let mut homes = self.placement.copies(side, hashed, count);
        homes.iter_mut().for_each(|node| *node = self.canonical[*node]);
        homes
    }

    /// A client with copies uses those that are up, and one without goes on to the next replica.
    pub fn homes(&self, side: Side, hashed: &[u8], is_down: &[bool]) -> Homes {
        let mut homes = self.copies(side, hashed, 1 + self.scope.replicas);
        homes.retain(|node| !is_down[*node]);
        if homes.is_empty() {
            let fallback = self.placement.fallback(side, hashed, is_down);
            homes.extend(fallback.map(|node| self.canonical[node]));
        }
        homes
    }

    pub fn route(&self, hashed: &[u8]) -> Route {
        Route { homes: SIDES.map(|side| self.homes(side, hashed, &self.is_down)) }
    }

    /// Whether a request for this key on a node that is none of its homes has an innocent cause.
    pub fn explains_misrouted(
        &self,
        hashed: &[u8],
        node: Node,
        is_up: impl Fn(Node) -> bool,
    ) -> bool {
        // A pool that was empty at the start did not show that its sessions have second copies.
        let has_sessions = self.placement.has_pecl_sessions()
            || self.scope.key_prefix == SESSION_PREFIX.as_bytes();
        SIDES.into_iter().any(|side| {
            let copies = self.copies(side, hashed, 1 + usize::from(has_sessions));
            copies.contains(&node) || !is_up(copies[0])
        })
    }
}

impl Route {
    pub fn is_home(&self, node: Node) -> bool {
        self.homes.iter().any(|homes| homes.contains(&node))
    }

    /// The one ring that keeps the key on this node, if only one does.
    pub fn only_ring_at(&self, node: Node) -> Option<Side> {
        match self.homes.each_ref().map(|homes| homes.contains(&node)) {
            [true, false] => Some(OLD),
            [false, true] => Some(NEW),
            _ => None,
        }
    }

    /// The two owners; and each owner with each further copy that only its ring keeps.
    pub fn links(&self) -> impl Iterator<Item = Ends> {
        let owners = self.homes[OLD].first().zip(self.homes[NEW].first());
        let owners = owners.map(|(&old, &new)| Ends { nodes: [old, new], mirror_on: None });
        let mirrors = SIDES.into_iter().flat_map(move |side| {
            let homes = &self.homes[side];
            let copies = homes.iter().skip(1).filter(|&&node| self.only_ring_at(node).is_some());
            copies.map(move |&copy| Ends { nodes: [homes[0], copy], mirror_on: Some(side) })
        });
        owners.into_iter().chain(mirrors).filter(|ends| ends.nodes[0] != ends.nodes[1])
    }
}
