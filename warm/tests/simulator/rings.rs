//! Two rings for the simulator: each key goes to the server with the highest score for it.

use ketama_warm::{Homes, Node, Placement, Side};
use xxhash_rust::xxh3::xxh3_64_with_seed;

#[derive(Clone)]
pub struct Rings {
    names: Vec<String>,
    pub members: [Vec<Node>; 2],
    fingerprints: [String; 2],
}

impl Rings {
    pub fn new(members: [Vec<Node>; 2]) -> Self {
        let count = members.iter().flatten().max().unwrap() + 1;
        let fingerprints = members
            .each_ref()
            .map(|ring| format!("{:x}", xxh3_64_with_seed(format!("{ring:?}").as_bytes(), 0)));
        Self {
            names: (0..count).map(|node| format!("s{node:04}")).collect(),
            members,
            fingerprints,
        }
    }

    pub fn reversed(&self) -> Self {
        Self::new([self.members[1].clone(), self.members[0].clone()])
    }

    pub fn home(&self, side: Side, key: &[u8], is_down: impl Fn(Node) -> bool) -> Option<Node> {
        let hash = xxh3_64_with_seed(key, 0);
        let score = |&node: &Node| {
            let mixed = (hash ^ (node as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
                .wrapping_mul(0xbf58_476d_1ce4_e5b9);
            (mixed ^ mixed >> 29).wrapping_mul(0x94d0_49bb_1331_11eb)
        };
        self.members[side].iter().copied().filter(|&node| !is_down(node)).max_by_key(score)
    }

    pub fn owner(&self, side: Side, key: &[u8]) -> Node {
        self.home(side, key, |_| false).unwrap()
    }
}

impl Placement for Rings {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn fingerprint(&self, side: Side) -> &str {
        &self.fingerprints[side]
    }

    fn has(&self, side: Side, node: Node) -> bool {
        self.members[side].binary_search(&node).is_ok()
    }

    fn may_gain(&self, node: Node) -> bool {
        self.has(1, node)
            && (!self.has(0, node) || self.members[0].iter().any(|&old| !self.has(1, old)))
    }

    fn copies(&self, side: Side, hashed: &[u8], count: usize) -> Homes {
        let (members, owner) = (&self.members[side], self.owner(side, hashed));
        let first = members.binary_search(&owner).unwrap();
        (0..count.min(members.len())).map(|step| members[(first + step) % members.len()]).collect()
    }

    fn fallback(&self, side: Side, hashed: &[u8], is_down: &[bool]) -> Option<Node> {
        self.home(side, hashed, |node| is_down[node])
    }

    fn has_pecl_sessions(&self) -> bool {
        false
    }
}
