//! The servers of both rings as one list of nodes, and where each ring keeps a key.

use arrayvec::ArrayVec;

use crate::options::Part;
use crate::scope::{SESSION_PREFIX, Scope};
use crate::side::{NEW, OLD, SIDES, Side, other};

pub const MOST_COPIES: usize = 8;
/// What the keys of our own markers and probes start with.
pub const OWN_PREFIX: &str = "ketama-warm:";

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
    placement: &'a dyn Placement,
    scope: Scope,
    part: Part,
    is_down: Vec<bool>,
    /// For each node, the first that is the same server.
    canonical: Vec<Node>,
    /// The part that lists each node and, for an old server, has its keys.
    part_of: Vec<u8>,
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
    pub kind: Kind,
}

/// All but the first are for clients that keep several copies. In those, the second server is a
/// *mirror*: only the named ring keeps the key there, and it takes the first server's value.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Kind {
    /// The key's old owner and its new one.
    Owners,
    /// The first is that ring's owner.
    Replica(Side),
    /// Both rings keep the key on the first, so it gets every client's writes.
    Shared(Side),
}

impl<'a> Pool<'a> {
    pub fn new(placement: &'a dyn Placement, scope: Scope, part: Part) -> Self {
        let count = placement.names().len();
        let mut old_first: Vec<Node> = (0..count).collect();
        old_first.sort_by_key(|&node| !placement.has(OLD, node));
        let mut part_of = vec![0; count];
        for (place, node) in old_first.into_iter().enumerate() {
            part_of[node] = (place % usize::from(part.of)) as u8 + 1;
        }
        let mut pool = Self {
            placement,
            scope: Scope::default(),
            part,
            is_down: Vec::new(),
            canonical: (0..count).collect(),
            part_of,
        };
        pool.set_scope(scope);
        pool
    }

    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    pub fn set_scope(&mut self, scope: Scope) {
        let names = self.placement.names();
        self.is_down = names.iter().map(|name| scope.down.contains(name)).collect();
        self.scope = scope;
    }

    pub fn part(&self) -> Part {
        self.part
    }

    pub fn fingerprints(&self) -> [String; 2] {
        SIDES.map(|side| self.placement.fingerprint(side).into())
    }

    pub fn nodes(&self) -> std::ops::Range<Node> {
        0..self.placement.names().len()
    }

    pub fn name(&self, node: Node) -> String {
        self.placement.names()[node].clone()
    }

    /// The node through which we talk to the server of that name.
    pub fn node_named(&self, name: &str) -> Option<Node> {
        let place = self.placement.names().binary_search_by(|known| known.as_str().cmp(name));
        Some(self.canonical[place.ok()?])
    }

    /// `alias` has turned out to be another name of an earlier node.
    pub fn merge(&mut self, alias: Node, earlier: Node) {
        self.canonical[alias] = self.canonical[earlier];
    }

    pub fn is_alias(&self, node: Node) -> bool {
        self.canonical[node] != node
    }

    /// Whether the operator has left it out.
    pub fn is_down(&self, node: Node) -> bool {
        self.is_down[node]
    }

    pub fn is_used(&self, node: Node) -> bool {
        !self.is_down(node) && !self.is_alias(node)
    }

    pub fn used_nodes(&self) -> Vec<Node> {
        self.nodes().filter(|&node| self.is_used(node)).collect()
    }

    pub fn needed_nodes(&self) -> Vec<Node> {
        self.nodes().filter(|&node| self.is_needed(node)).collect()
    }

    fn under_any_name(&self, node: Node, holds: impl Fn(Node) -> bool) -> bool {
        holds(node) || self.nodes().any(|alias| self.canonical[alias] == node && holds(alias))
    }

    pub fn has(&self, side: Side, node: Node) -> bool {
        self.under_any_name(node, |name| self.placement.has(side, name))
    }

    pub fn is_in_own_part(&self, node: Node) -> bool {
        self.part_of[node] == self.part.number
    }

    /// Whether this part must list the server and read its log.
    fn is_needed(&self, node: Node) -> bool {
        let may_gain = || self.under_any_name(node, |name| self.placement.may_gain(name));
        self.is_used(node) && (self.is_in_own_part(node) || !self.scope.is_plain() || may_gain())
    }

    pub fn is_own_key(&self, hashed: &[u8]) -> bool {
        self.part.of == 1 || self.is_in_own_part(self.owner(OLD, hashed))
    }

    /// What is hashed of a key; `None` if the key is not in the scope.
    pub fn hashed<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let hashed = key.strip_prefix(&self.scope.key_prefix[..])?;
        let is_ours = key.starts_with(OWN_PREFIX.as_bytes());
        let is_left = is_ours || self.scope.leaves(key) || self.is_session_lock(hashed);
        (!is_left).then_some(hashed)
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

    /// Whether or not it is down.
    pub fn owner(&self, side: Side, hashed: &[u8]) -> Node {
        self.copies(side, hashed, 1)[0]
    }

    pub fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes {
        let homes = self.placement.copies(side, hashed, count);
        homes.into_iter().map(|node| self.canonical[node]).collect()
    }

    /// A client with copies uses those that are up, and one without goes on to the next server.
    fn homes(&self, side: Side, hashed: &[u8], is_down: &[bool]) -> Homes {
        let mut homes = self.copies(side, hashed, 1 + self.scope.replicas);
        homes.retain(|node| !is_down[*node]);
        if homes.is_empty() {
            let fallback = self.placement.fallback(side, hashed, is_down);
            homes.extend(fallback.map(|node| self.canonical[node]));
        }
        homes
    }

    pub fn route(&self, hashed: &[u8]) -> Route {
        self.route_without(hashed, &self.is_down)
    }

    pub fn route_without(&self, hashed: &[u8], is_down: &[bool]) -> Route {
        Route { homes: SIDES.map(|side| self.homes(side, hashed, is_down)) }
    }

    /// The routes of so many arbitrary keys, from which to estimate shares.
    pub fn sample(&self, count: u64) -> impl Iterator<Item = Route> {
        let key = |number: u64| format!("{:x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        (0..count).map(move |number| self.route(key(number).as_bytes()))
    }
}

impl Route {
    pub fn is_home(&self, node: Node) -> bool {
        self.homes.iter().any(|homes| homes.contains(&node))
    }

    pub fn is_moved(&self) -> bool {
        self.homes.iter().flatten().any(|&node| self.only_ring_at(node).is_some())
    }

    /// The one ring that keeps the key on this node, if only one does.
    pub fn only_ring_at(&self, node: Node) -> Option<Side> {
        match self.homes.each_ref().map(|homes| homes.contains(&node)) {
            [true, false] => Some(OLD),
            [false, true] => Some(NEW),
            _ => None,
        }
    }

    /// The pairs of servers to keep alike.
    pub fn links(&self) -> impl Iterator<Item = Ends> {
        let shared = self.homes[OLD].iter().copied().find(|node| self.homes[NEW].contains(node));
        let homes = SIDES
            .into_iter()
            .flat_map(|ring| self.homes[ring].iter().map(move |&node| (ring, node)));
        homes.filter_map(move |(ring, node)| {
            self.only_ring_at(node)?;
            let owner = self.homes[ring][0];
            Some(match shared {
                Some(shared) => Ends { nodes: [shared, node], kind: Kind::Shared(ring) },
                None if node != owner => Ends { nodes: [owner, node], kind: Kind::Replica(ring) },
                None if ring == NEW => {
                    Ends { nodes: [*self.homes[OLD].first()?, node], kind: Kind::Owners }
                }
                None => return None,
            })
        })
    }
}

impl Ends {
    /// The ring whose mirror the second server is.
    pub fn mirror(&self) -> Option<Side> {
        match self.kind {
            Kind::Owners => None,
            Kind::Replica(ring) | Kind::Shared(ring) => Some(ring),
        }
    }

    /// The ring whose requests to that end must be carried to the other.
    pub fn ring_at(&self, end: Side) -> Side {
        match self.mirror() {
            Some(ring) if end == 0 => other(ring),
            Some(ring) => ring,
            None => end,
        }
    }

    /// The end at which this link answers for an item that only that ring keeps.
    pub fn end_of(&self, ring: Side) -> Option<Side> {
        match self.mirror() {
            None => Some(ring),
            Some(mirror) => (mirror == ring).then_some(1),
        }
    }
}
