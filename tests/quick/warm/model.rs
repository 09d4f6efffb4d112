//! The rule alone, on seeded random histories of one key, against a model of its right value.

#[allow(dead_code)]
#[path = "../../../src/bin/ketama/warm/rule.rs"]
mod rule;

use rule::{Absence, Action, Agreement, Case, Item, NEW, OLD, Phase, SIDES, Side, Why, other};

#[derive(Default)]
struct World {
    items: [Option<Item>; 2],
    /// The last value that a client wrote, as one server would have kept it.
    truth: Option<u64>,
    /// Whether a client has deleted the key or lost a write there since the two were last settled.
    is_tainted: [bool; 2],
    /// Whether a side's item has been renumbered since the two were last settled.
    is_renumbered: [bool; 2],
    /// Whether the log has had a gap, so that a delete cannot be told from an eviction.
    is_deaf: bool,
    has_followed: bool,
    /// By the history, and not by what the rule says of itself.
    may_miss: bool,
    agreement: Agreement,
    counter: u64,
    story: Vec<String>,
}

impl World {
    fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter + 10
    }

    /// Something that a client or the server does.
    fn disturb(&mut self, random: &mut fastrand::Rng, ring: Side) {
        let (kind, side, fresh) = (random.u8(..8), random.usize(..2), self.next());
        self.story.push(format!("{kind} by {ring} or on {side}"));
        match (kind, &mut self.items) {
            (0..=2, items) => {
                items[ring] =
                    Some(Item { cas: fresh, digest: fresh, expires: 0, is_number: false });
                (self.truth, self.is_tainted[ring]) = (Some(fresh), true);
            }
            (3, items) => (items[ring], self.truth, self.is_tainted[ring]) = (None, None, true),
            (4, items) => (items[side], self.may_miss) = (None, true),
            (_, items) => {
                items[side].iter_mut().for_each(|item| item.cas = fresh);
                self.is_renumbered[side] = true;
            }
        }
    }

    /// One attempt, which `meddle` may overtake and a kill may cut short. Returns whether it ended.
    fn settle(&mut self, phase: Phase, kill: u8, meddle: impl FnOnce(&mut Self)) -> bool {
        self.has_followed |= phase == Phase::Following;
        let is_conflict = |side: Side| {
            self.is_tainted[side]
                && (self.is_tainted[other(side)] || self.is_renumbered[other(side)])
        };
        self.may_miss |= self.has_followed && (is_conflict(OLD) || is_conflict(NEW));
        let found = SIDES.map(|side| {
            self.items[side].ok_or(match (self.is_tainted[side], side, phase) {
                (.., Phase::Following) if self.is_deaf && self.agreement.holds(side) => {
                    Absence::Unknown
                }
                (true, _, Phase::Following) | (true, OLD, _) => Absence::Deleted,
                (true, ..) => Absence::Unknown,
                (false, OLD, Phase::Copying | Phase::Finishing) => Absence::Evicted,
                (false, ..) if self.agreement.is_barred => Absence::Evicted,
                (false, ..) => Absence::Vacant,
            })
        });
        let case = Case {
            phase,
            have_rings_mixed: self.has_followed,
            is_new_in_old_ring: false,
            is_old_in_new_ring: false,
            is_mirror: false,
            has_missed: [false; 2],
        };
        let (before, verdict) = (self.agreement, rule::decide(self.agreement, found, case));
        self.story.push(format!("{phase:?}, kill {kill}: {found:?} gives {verdict:?}"));
        self.agreement = verdict.agreement;
        let tainted = std::mem::take(&mut self.is_tainted);
        let renumbered = std::mem::take(&mut self.is_renumbered);
        meddle(self);
        let is_as_seen = |world: &Self, side: Side| {
            world.items[side].map(|item| item.cas) == found[side].ok().map(|item| item.cas)
        };
        // An absent item's delete leaves nothing for a condition to catch. The log, or the counters, tell of it later.
        let (mut after, mut has_ended) = (verdict.agreement, kill != 0);
        match verdict.action {
            _ if kill == 0 => {}
            Action::Nothing => {}
            Action::Copy(to) if is_as_seen(self, to) && !self.is_tainted[to] => {
                assert!(phase == Phase::Following || to == NEW);
                let (item, cas) = (found[other(to)].unwrap(), self.next());
                self.items[to] = Some(Item { cas, ..item });
                after = Agreement::after_copy(to, &item, cas);
            }
            Action::Copy(_) => (after, has_ended) = (before, false),
            Action::Delete(sides) => {
                assert!(phase == Phase::Following || !sides[OLD]);
                for side in SIDES.into_iter().filter(|&side| sides[side]) {
                    match is_as_seen(self, side) {
                        true => {
                            (self.items[side], self.is_tainted[side]) =
                                (None, self.is_tainted[side] || kill == 1)
                        }
                        false => has_ended = false,
                    }
                }
                // After a kill, our own delete cannot be told from a client's.
                self.may_miss |= kill == 1;
                if has_ended {
                    after = verdict.after_delete(self.items[OLD].is_some() && !sides[OLD]);
                }
            }
        }
        has_ended &= kill != 1;
        if kill > 1 {
            self.agreement = after;
        }
        // The evidence lasts until the key is settled, and a finish never lets go of it.
        let stands =
            verdict.action == Action::Nothing && !matches!(verdict.why, Why::Alike | Why::Gone);
        if !has_ended || stands {
            self.is_tainted = SIDES.map(|side| self.is_tainted[side] || tainted[side]);
            self.is_renumbered = SIDES.map(|side| self.is_renumbered[side] || renumbered[side]);
        }
        has_ended
    }

    fn run(&mut self, random: &mut fastrand::Rng, phase: Phase, rings: &[Side]) {
        for _ in 0..random.usize(..8) {
            let (ring, kill) = (rings[random.usize(..rings.len())], random.u8(..6));
            match random.u8(..4) {
                0 => drop(self.settle(phase, kill, |_| {})),
                1 => drop(self.settle(phase, kill, |world| world.disturb(random, ring))),
                _ => self.disturb(random, ring),
            }
        }
    }

    fn assert_right_after_settling(&mut self, phase: Phase, sides: &[Side]) {
        assert!((0..3).any(|_| self.settle(phase, 2, |_| {})));
        for &side in sides {
            let value = self.items[side].map(|item| item.digest);
            let is_right = value == self.truth || (value.is_none() && self.may_miss);
            assert!(is_right, "{side} has {value:?}, not {:?}: {:#?}", self.truth, self.story);
        }
        // What has been made good excuses no later miss.
        self.may_miss &= self.items.iter().any(|item| item.map(|item| item.digest) != self.truth);
    }
}

#[test]
fn two_passes_leave_the_last_value_or_an_explained_miss() {
    for seed in 0..100_000 {
        let (random, mut world) = (&mut fastrand::Rng::with_seed(seed), World::default());
        world.run(random, Phase::Copying, &[OLD]);
        // The operator's mistakes: a finish too early, and a first pass too late.
        world.run(random, Phase::Finishing, &[OLD]);
        world.run(random, Phase::Copying, &[NEW]);
        world.run(random, Phase::Finishing, &[NEW]);
        world.assert_right_after_settling(Phase::Finishing, &[NEW]);
    }
}

#[test]
fn following_leaves_the_last_value_on_both_sides_or_an_explained_miss() {
    for seed in 0..100_000 {
        let (random, mut world) = (&mut fastrand::Rng::with_seed(seed), World::default());
        world.run(random, Phase::Copying, &[OLD]);
        for _ in 0..3 {
            world.is_deaf = random.u8(..4) == 0;
            world.run(random, Phase::Following, &SIDES);
            world.assert_right_after_settling(Phase::Following, &SIDES);
        }
        // It is stopped, the clients go on switching, and only then is it finished.
        for ring in [0; 3].map(|_| random.usize(..2)) {
            world.disturb(random, ring);
        }
        world.assert_right_after_settling(Phase::Finishing, &[NEW]);
    }
}

#[test]
fn two_counters_that_were_each_raised_by_one_are_both_dropped() {
    let counter = |cas, digest| Item { cas, digest, expires: 0, is_number: true };
    let agreed = Agreement::after_copy(NEW, &counter(5, 70), 9);
    let case = Case {
        phase: Phase::Following,
        have_rings_mixed: true,
        is_new_in_old_ring: false,
        is_old_in_new_ring: false,
        is_mirror: false,
        has_missed: [false; 2],
    };
    let verdict = rule::decide(agreed, [Ok(counter(6, 71)), Ok(counter(10, 71))], case);
    assert_eq!(verdict.action, Action::Delete([true; 2]));
}
