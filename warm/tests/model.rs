//! Every order of events for one key, with the real rule.
//!
//! Two servers, clients of both rings, their logs, and our own reads and writes in flight. The model
//! replaces the evidence: it tells the rule truly whether an absence is a client's delete, or
//! says that this is unknown once a server has restarted.

use ketama_warm::rule::{
    self, Absence, Action, Agreement, Case, Found, Heard, Item, Look, Original, Policy, Refill,
    Version,
};
use ketama_warm::{NEW, OLD, Side};
use stateright::{Checker, Model, Property};

const SIDES: [Side; 2] = [OLD, NEW];

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
struct Stored {
    value: u8,
    cas: u8,
}

/// What the log and the counters say of one side since our last look.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
enum News {
    #[default]
    Nothing,
    Stored,
    Deleted,
    Restarted,
}

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
enum Job {
    /// The items that have been read so far.
    Reading([Option<Option<Stored>>; 2]),
    Writing([Option<Stored>; 2], Action),
}

#[derive(Clone, Debug, Eq, Hash, PartialEq)]
struct World {
    servers: [Option<Stored>; 2],
    last_cas: u8,
    /// The value of the clients' last write; `None` after a delete.
    last: Option<u8>,
    /// What the old server would hold if nobody had warmed the pool.
    unwarmed: Option<u8>,
    events_left: u8,
    has_new_ring_written: bool,
    has_restarted: bool,
    news: [News; 2],
    /// The news that the running job answers.
    taken: [News; 2],
    is_marked: bool,
    job: Option<Job>,
    agreed: Agreement,
    is_barred: bool,
    /// Our last write made an item where there was none.
    is_filled: [bool; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Event {
    Write(Side),
    Delete(Side),
    Renumber(Side),
    Restart(Side),
    BeginJob,
    Read(Side),
    Apply,
}

struct OneKey {
    events: u8,
    decide: fn(&Case) -> Action,
}

fn found(item: Option<Stored>) -> Found {
    item.map_or(Found::Absent, |item| {
        Found::Item(Item {
            version: Version::of(u64::from(item.cas) + 10, 0),
            digest: item.value.into(),
            expires: 0,
            is_number: false,
        })
    })
}

impl World {
    fn store(&mut self, side: Side, value: u8) {
        self.last_cas += 1;
        self.servers[side] = Some(Stored { value, cas: self.last_cas });
    }

    fn value(&self, side: Side) -> Option<u8> {
        self.servers[side].map(|item| item.value)
    }

    fn is_settled(&self) -> bool {
        self.job.is_none() && !self.is_marked
    }

    fn tell(&mut self, side: Side, news: News) {
        self.events_left -= 1;
        self.is_marked = true;
        if news != News::Nothing {
            self.news[side] = news;
        }
    }

    fn request(&mut self, ring: Side, value: Option<u8>) {
        self.last = value;
        self.servers[ring] = None;
        value.into_iter().for_each(|value| self.store(ring, value));
        if ring == OLD {
            self.unwarmed = value;
        } else {
            self.has_new_ring_written = true;
        }
        self.tell(ring, if value.is_some() { News::Stored } else { News::Deleted });
    }

    fn look(&self, side: Side, item: Option<Stored>) -> Look {
        // An absence waits until the log has caught up, so later news counts for it too.
        let news = match self.news[side] {
            News::Deleted | News::Restarted if item.is_none() => self.news[side],
            _ => self.taken[side],
        };
        let (heard, absence) = match news {
            News::Nothing => (Heard::Nothing, Absence::Innocent),
            News::Stored => (Heard::Stored, Absence::Unknown),
            News::Deleted if self.agreed.holds(side) => (Heard::Found, Absence::Deleted),
            News::Deleted => (Heard::Missed, Absence::Unknown),
            News::Restarted => (Heard::Nothing, Absence::Unknown),
        };
        let mut state = self.agreed.state_of(side, found(item), heard, absence);
        if self.has_undone_delete(side, item) {
            state = rule::State::Unknown;
        }
        Look { item: found(item).item(), state, heard }
    }

    /// Our fill is still there, though a request has come since the read before it.
    fn has_undone_delete(&self, side: Side, item: Option<Stored>) -> bool {
        let has_agreed_value =
            item.is_some_and(|item| u64::from(item.value) == { self.agreed.digest });
        self.is_filled[side] && has_agreed_value && self.taken[side] != News::Nothing
    }

    fn case(&self, items: [Option<Stored>; 2]) -> Case {
        let original = if self.has_undone_delete(OLD, items[OLD]) {
            Original::Revived
        } else if self.is_barred {
            Original::Barred
        } else {
            Original::Sound
        };
        Case {
            agreed: self.agreed,
            sides: SIDES.map(|side| self.look(side, items[side])),
            original,
            refill: Refill::Wanted,
            policy: if self.has_new_ring_written { Policy::BothWays } else { Policy::BeforeSwitch },
            trusted: None,
        }
    }

    /// Each write is on the condition that the item is still the one that was read.
    fn apply(&mut self, mut items: [Option<Stored>; 2], action: Action) {
        let written: &[Side] = match action {
            Action::Agree | Action::Leave => &[],
            Action::CopyTo(OLD) | Action::Delete(OLD) => &[OLD],
            Action::CopyTo(_) | Action::Delete(_) | Action::Doubt => &[NEW],
            Action::DeleteBoth => &SIDES,
        };
        let mut has_failed = false;
        for &side in written {
            let is_copy = action == Action::CopyTo(side);
            if !is_copy && items[side].is_none() {
                if action == Action::Doubt && self.agreed.may_hide_copy(items.map(found)) {
                    self.servers[side] = None;
                }
                continue;
            } else if self.servers[side] != items[side] {
                has_failed = true;
                continue;
            }
            self.is_filled[side] = is_copy && items[side].is_none();
            self.servers[side] = None;
            if is_copy {
                self.store(side, items[1 - side].unwrap().value);
            }
            items[side] = self.servers[side];
        }
        if has_failed {
            self.is_marked = true;
            for side in SIDES
                .into_iter()
                .filter(|&side| self.news[side] == News::Nothing)
                .collect::<Vec<_>>()
            {
                self.news[side] = self.taken[side];
            }
        } else if action != Action::Leave {
            let agreed = Agreement::of(items.map(found));
            for side in SIDES.into_iter().filter(|side| !written.contains(side)) {
                self.is_filled[side] &= { agreed.digest } == { self.agreed.digest };
            }
            self.agreed = agreed;
            self.is_barred = action == Action::Doubt && items[OLD].is_some();
        }
        self.taken = Default::default();
        self.job = None;
    }
}

impl Model for OneKey {
    type State = World;
    type Action = Event;

    fn init_states(&self) -> Vec<World> {
        let world = |value: Option<u8>| World {
            servers: [value.map(|value| Stored { value, cas: 0 }), None],
            last_cas: 0,
            last: value,
            unwarmed: value,
            events_left: self.events,
            has_new_ring_written: false,
            has_restarted: false,
            news: Default::default(),
            taken: Default::default(),
            is_marked: true,
            job: None,
            agreed: Agreement::default(),
            is_barred: false,
            is_filled: [false; 2],
        };
        vec![world(None), world(Some(100))]
    }

    fn actions(&self, world: &World, events: &mut Vec<Event>) {
        for side in SIDES.into_iter().filter(|_| world.events_left > 0) {
            events.extend([Event::Write(side), Event::Delete(side), Event::Restart(side)]);
            events.extend(world.servers[side].map(|_| Event::Renumber(side)));
        }
        match world.job {
            None => events.extend(world.is_marked.then_some(Event::BeginJob)),
            Some(Job::Reading(items)) => events
                .extend(SIDES.into_iter().filter(|&side| items[side].is_none()).map(Event::Read)),
            Some(Job::Writing(..)) => events.push(Event::Apply),
        }
    }

    fn next_state(&self, world: &World, event: Event) -> Option<World> {
        let mut world = world.clone();
        match (event, world.job) {
            (Event::Write(ring), _) => world.request(ring, Some(world.events_left)),
            (Event::Delete(ring), _) => world.request(ring, None),
            (Event::Renumber(side), _) => {
                world.store(side, world.value(side)?);
                world.tell(side, News::Nothing);
            }
            (Event::Restart(side), _) => {
                world.servers[side] = None;
                world.has_restarted = true;
                world.unwarmed = world.unwarmed.filter(|_| side == NEW);
                world.tell(side, News::Restarted);
            }
            (Event::BeginJob, _) => {
                world.taken = std::mem::take(&mut world.news);
                world.is_marked = false;
                world.job = Some(Job::Reading([None; 2]));
            }
            (Event::Read(side), Some(Job::Reading(mut items))) => {
                items[side] = Some(world.servers[side]);
                world.job = Some(match items {
                    [Some(old), Some(new)] => {
                        Job::Writing([old, new], (self.decide)(&world.case([old, new])))
                    }
                    _ => Job::Reading(items),
                });
            }
            (Event::Apply, Some(Job::Writing(items, action))) => world.apply(items, action),
            _ => unreachable!("`actions` offers no other"),
        }
        Some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("the copy is the last value, or a miss", |_, world: &World| {
                !world.is_settled()
                    || world.value(NEW).is_none_or(|_| world.value(NEW) == world.last)
            }),
            Property::always("a stale original is barred", |_, world: &World| {
                let is_right = world.value(OLD).is_none_or(|_| world.value(OLD) == world.last);
                !world.is_settled() || is_right || world.is_barred
            }),
            Property::always("the old ring is no worse off", |_, world: &World| {
                let is_due = world.last.is_some() && world.unwarmed == world.last;
                !is_due || world.value(OLD) == world.last
            }),
            Property::always("one ring alone leaves no miss", |_, world: &World| {
                let is_plain = !world.has_new_ring_written && !world.has_restarted;
                let has_deleted = world.is_barred;
                !world.is_settled() || !is_plain || has_deleted || world.value(NEW) == world.last
            }),
            Property::sometimes("a write is carried back", |_, world: &World| {
                world.last.is_some()
                    && world.value(OLD) == world.last
                    && world.unwarmed != world.last
            }),
        ]
    }
}

#[test]
fn the_rule_holds_in_every_order_of_five_events() {
    let checker = OneKey { events: 5, decide: rule::decide }.checker().spawn_bfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn a_rule_that_deletes_the_original_in_doubt_is_caught() {
    let decide = |case: &Case| match rule::decide(case) {
        Action::Doubt => Action::DeleteBoth,
        action => action,
    };
    let checker = OneKey { events: 2, decide }.checker().spawn_bfs().join();
    checker.assert_any_discovery("the old ring is no worse off");
}
