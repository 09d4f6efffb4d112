//! The guarantees, as checks on a history. `checker` has their exceptions.

use ketama_warm::{Mode, NEW, Node, OLD, Options, Placement, Reason, Side, Unexplained};

use crate::checker::{Exception, Last};
use crate::clients::Worker;
use crate::simulation::{Ending, Simulation};
use crate::world::{Happening, Millis, Pid};

impl Simulation {
    fn note_exception(&mut self, exception: Exception) {
        *self.exceptions.entry(exception).or_default() += 1;
    }

    /// A moved key has its last value, or is a miss.
    pub fn check(&mut self, ring: Side, key: usize) {
        let found = self.peek(ring, key);
        let record = &self.records[key];
        if !self.is_moved(key) || record.accepts(found.as_deref(), &self.knowledge) {
            return;
        }
        // Two copies of a counter that differed at an `incr` have no one last value.
        let is_split = self.copies > 1 && record.last.is_lost_update;
        match record
            .exception(ring, &self.knowledge)
            .or(is_split.then_some(Exception::NotYetCarried))
        {
            Some(exception) => self.note_exception(exception),
            None => {
                let found = String::from_utf8_lossy(&found.unwrap()).into_owned();
                let homes = [OLD, NEW].map(|ring| self.homes(ring, key));
                let what = format!(
                    "ring {ring} reads {found:?} for k{key}, on {homes:?}, after {:?}",
                    record.last
                );
                self.fail(Some(key), what)
            }
        }
    }

    /// Wherever the pool that nobody warms gives the last value, the warmed pool does too.
    pub fn compare_with_unwarmed(&mut self, ring: Side, key: usize) {
        let last = &self.records[key].last;
        let value = last.value.clone().or(last.flushed.clone().filter(|_| ring == OLD));
        if value.is_none() || last.is_lost_update || self.peek_unwarmed(ring, key) != value {
            return;
        }
        self.compared_reads += 1;
        if self.peek(ring, key) == value {
            return;
        }
        let delay = self.world().servers.iter().map(|server| server.delay).max().unwrap();
        let is_recent = |time: Millis| self.now() < time + 80 + 20 * delay;
        let is_crossing = self.records[key].written[1 - ring].is_some_and(is_recent);
        let is_on_its_way = match self.copies {
            // The pool that nobody warms has the same value only by chance.
            1 => last.ring != ring && is_crossing,
            _ => last.ring != ring || is_crossing || (last.is_item_lost && is_recent(last.time)),
        };
        let exception = if last.expires.is_some() {
            Some(Exception::AboutToExpire)
        } else if self.records[key].cas_kept == Some(last.time) {
            Some(Exception::CasValueKept)
        } else if is_on_its_way && self.peek(ring, key).is_some() {
            Some(Exception::NotYetCarried)
        } else if self.is_left_out(ring, key) {
            Some(Exception::LeftOut)
        } else {
            self.records[key].excuse[ring]
        };
        match exception {
            Some(exception) => self.note_exception(exception),
            None => self.fail(Some(key), format!("ring {ring} would have k{key} with no warming")),
        }
    }

    /// Whether a server has been left out that matters to the key in that ring.
    fn is_left_out(&self, ring: Side, key: usize) -> bool {
        let has_lost_home = |ring: Side| {
            let homes = self.rings.copies(ring, &self.records[key].key, self.copies);
            homes
                .iter()
                .any(|&node| self.knowledge.left_out.contains(&node) || self.failed_over[node])
        };
        let had_all_switched = Some(self.knowledge.in_use_until[OLD]) < self.knowledge.first_stop;
        let is_old_ring_past = ring == NEW && self.has_switched && had_all_switched;
        has_lost_home(NEW) || (has_lost_home(OLD) && !is_old_ring_past)
    }

    /// After the end, no server holds a key that only the other ring keeps there.
    fn check_given_up(&mut self, kept: Side, key: usize) {
        let record = &self.records[key];
        let is_late = |time: Millis| self.knowledge.ending.is_some_and(|end| time + 1000 > end.0);
        let was_written_late =
            record.written[1 - kept].is_some_and(is_late) || record.late_write.is_some();
        // Until then, the ring that is kept used another server in its place.
        let has_own_server_returned =
            self.homes(kept, key).iter().any(|node| self.knowledge.unseen_returns.contains(node));
        for node in self.homes(1 - kept, key) {
            let is_held = self.world().servers[node].memcached.peek(&record.key).is_some();
            let is_excused = was_written_late
                || self.knowledge.left_out.contains(&node)
                || has_own_server_returned;
            if is_held && !is_excused && !self.homes(kept, key).contains(&node) {
                self.fail(Some(key), format!("s{node} still holds k{key}"));
            }
        }
    }

    fn part_of(&self, key: usize, parts: u8) -> u8 {
        let owner = self.rings.owner(OLD, &self.records[key].key);
        let place = self.rings.members[OLD].binary_search(&owner).unwrap();
        (place % usize::from(parts)) as u8 + 1
    }

    pub fn keys_of(&self, options: &Options) -> Vec<usize> {
        let is_own = |&key: &usize| self.part_of(key, options.part.of) == options.part.number;
        (0..self.records.len()).filter(is_own).collect()
    }

    /// Checks what a run that ends in that way promises.
    pub fn check_ending(&mut self, pid: Pid, (report, notices): &Ending) {
        let options = self.world().processes[pid].options.clone();
        let interrupted = self.world().processes[pid].interrupted;
        let has_late_client = notices.iter().any(|notice| {
            matches!(notice.reason, Reason::RingInUse { .. } | Reason::LateClients { .. })
        });
        // A run may be paused between its last write and its exit, while the next change begins.
        let is_overtaken = self
            .phases
            .range(pid + 1..)
            .any(|(&later, _)| self.world().processes[later].options.part == options.part);
        match (report.ended_on, notices.first().map(|notice| &notice.reason)) {
            (Some(ring), _) if !has_late_client && !is_overtaken => {
                self.empty_late_returns(&options);
                for key in self.keys_of(&options) {
                    self.check(ring, key);
                    // Otherwise the key may be another application's.
                    if options.scope.unexplained != Some(Unexplained::Leave) {
                        self.check_given_up(ring, key);
                    }
                }
            }
            (_, Some(Reason::Interrupted { is_settled: true })) => {
                for key in self.keys_of(&options) {
                    if Some(self.records[key].last.time) < interrupted {
                        self.check(NEW, key);
                        self.check(OLD, key);
                    }
                }
            }
            (_, Some(Reason::Replaced { .. })) => self.knowledge.sudden_ends.push(self.now()),
            _ => {}
        }
    }

    /// As the message says of a server that was left out, if it came back too late to be noticed.
    fn empty_late_returns(&mut self, options: &Options) {
        for node in options.scope.down.iter().map(|name| name[1..].parse::<Node>().unwrap()) {
            if self.knowledge.last_return.is_some_and(|it| it.0 == node && it.1 + 1000 > self.now())
            {
                self.world().servers[node].memcached.items.clear();
                self.knowledge.unseen_returns.push(node);
            }
        }
    }

    pub fn take_happenings(&mut self) {
        let now = self.now();
        let happenings = std::mem::take(&mut self.world().happenings);
        for happening in happenings {
            match happening {
                Happening::WarmChanged { pid, node, key, is_late, is_unheard } => {
                    match self.places.get(&key) {
                        Some(&place) => self.note_write_by_warm(
                            pid,
                            node,
                            place,
                            is_late.then_some((now, is_unheard)),
                        ),
                        None => self.read_marker(pid, node, &key),
                    }
                }
                Happening::Evicted(node, key) => {
                    if let Some(record) =
                        self.places.get(&key).map(|&place| &mut self.records[place])
                    {
                        record.last.is_item_lost |= record.last.node == node;
                        record.excuse = [Some(Exception::Evicted); 2];
                        record.story.push((now, format!("s{node} evicts it")));
                    }
                }
                Happening::Flushed(node) => self.note_flush(node),
            }
        }
    }

    fn note_write_by_warm(
        &mut self,
        pid: Pid,
        node: Node,
        key: usize,
        late: Option<(Millis, bool)>,
    ) {
        let now = self.now();
        let homes = [OLD, NEW].map(|ring| self.homes(ring, key).contains(&node));
        let value = self.world().servers[node]
            .memcached
            .peek(&self.records[key].key)
            .map(|item| String::from_utf8_lossy(&item.value).into_owned());
        let is_alike = self.peek(OLD, key) == self.peek(NEW, key)
            && self.peek(OLD, key) == self.records[key].last.value;
        let phase = self.phases.get(&pid).map_or("", String::as_str);
        let knowledge = &self.knowledge;
        let record = &mut self.records[key];
        record.story.push((
            now,
            format!(
                "run{pid} leaves {value:?} on s{node}{}",
                if late.is_some() { ", late" } else { "" }
            ),
        ));
        *self.writes_by.entry(pid).or_default() += 1;
        if node == record.last.node
            && record.cas_kept.is_some_and(|time| record.overwritten < Some(time))
        {
            record.overwritten = Some(now);
        }
        record.late_write = late.or(record.late_write);
        let is_unseen = record.written[NEW].is_some_and(|time| {
            time <= knowledge.unswitched_until || !knowledge.switch_seen_by.contains(&pid)
        });
        if record.is_contested(now)
            || knowledge.is_in_doubt_about(NEW, now)
            || knowledge.is_in_doubt_about(OLD, now)
        {
            record.is_unordered = true;
        }
        record.is_unordered &= !is_alike;
        // A new CAS value looks like a write by the old ring, as long as that is in use.
        let may_seem_written = record.is_renumbered && knowledge.in_use_until[OLD] > now;
        record.is_renumbered &= !is_alike;
        let is_unordered =
            record.is_contested(now) || knowledge.is_in_doubt_about(OLD, now) || may_seem_written;
        match (homes, phase) {
            ([true, false], "finishing" | "finished") => {
                record.excuse[OLD] = Some(Exception::Returned)
            }
            ([false, true], "aborting" | "aborted" | "clearing") => {
                record.excuse[NEW] = Some(Exception::Returned)
            }
            ([false, true], _) if is_unordered && value.is_none() => {
                record.excuse[NEW] = Some(Exception::Unordered)
            }
            ([false, true], _) if is_unseen => record.excuse[NEW] = Some(Exception::UnseenSwitch),
            _ if record.cas_kept.is_some() => record.excuse = [Some(Exception::CasValueKept); 2],
            _ => {}
        }
        // Until a client has switched, the old ring reads what it would have read with no `warm` at all.
        let is_original = self.rings.owner(OLD, &self.records[key].key) == node
            || (homes[OLD] && self.copies > 1);
        let is_unwatched = self.world().servers.iter().any(|server| server.memcached.refuses_watch);
        let record = &self.records[key];
        // It looks just like the first request of the new ring.
        let was_read_by_hand = self.copies > 1 && key == 1 && self.knowledge.has_read_by_hand;
        let may_assume_switch = was_read_by_hand
            || is_unwatched
            || self.is_declared(pid)
            || (self.knowledge.has_renumbered_unseen && self.knowledge.has_resumed);
        let new_homes = self.rings.copies(NEW, &record.key, self.copies);
        let moves_to_left_out = new_homes.iter().any(|node| self.knowledge.left_out.contains(node));
        let is_right = value.as_ref().map(String::as_bytes) == record.last.value.as_deref()
            || (value.is_none() && record.last.expires.is_some());
        let is_excused = self.knowledge.left_out.contains(&node)
            || (may_assume_switch && (is_right || (value.is_none() && moves_to_left_out)))
            || (record.cas_kept.is_some() && self.knowledge.has_resumed);
        if !self.has_switched && is_original && !is_excused {
            self.fail(
                Some(key),
                format!("run{pid} changed the original of k{key}, though no client has switched"),
            );
        }
        for ring in [OLD, NEW] {
            if homes[ring] && self.clients.contains(&ring) {
                self.compare_with_unwarmed(ring, key);
            }
        }
    }

    fn read_marker(&mut self, pid: Pid, node: Node, key: &[u8]) {
        let now = self.now();
        let Some(item) = self.world().servers[node].memcached.peek(key).cloned() else { return };
        let marker = String::from_utf8_lossy(&item.value[..item.value.len().min(500)]).into_owned();
        let Some((_, state)) = marker.split_once("\"stage\":\"") else { return };
        let phase = state.split_once('"').unwrap().0;
        let is_new_phase = self.phases.insert(pid, phase.into()).is_none_or(|last| last != phase);
        let has_switched = state.contains("\"has_switched\":true");
        if is_new_phase {
            self.fail_over_as_marked(&marker);
        }
        let part = self.world().processes[pid].options.part;
        let knowledge = &mut self.knowledge;
        if is_new_phase && phase == "clearing" && !has_switched && part.of == 1 {
            knowledge.switch_seen = None;
            knowledge.ending = None;
        }
        if has_switched {
            knowledge.switch_seen.get_or_insert(now);
            knowledge.switch_seen_by.insert(pid);
        } else {
            knowledge.unswitched_until = now;
        }
        for (ring, without) in [(OLD, "\"in_use\":\"New\""), (NEW, "\"in_use\":\"Old\"")] {
            if state.contains(without) {
                knowledge.unused.insert((part.number, ring));
            } else {
                knowledge.unused.remove(&(part.number, ring));
                // It may say so up to the next heartbeat.
                knowledge.in_use_until[ring] = now + 1000;
            }
        }
        match phase {
            "finishing" if is_new_phase => self.note_finishing(pid),
            "aborting" if is_new_phase => self.note_aborting(pid),
            _ => {}
        }
        let is_untroubled = self.knowledge.troubled_until == 0 && !self.knowledge.has_resumed;
        let is_only_read = self.knowledge.has_read_by_hand && !self.has_switched;
        if has_switched && is_only_read && is_untroubled && !self.is_declared(pid) {
            self.fail(None, format!("run{pid} takes a read by hand for a switch"));
        }
    }

    /// Whether a command, and not only requests, may have said that the clients use the new ring.
    fn is_declared(&self, pid: Pid) -> bool {
        let process = &self.world().processes[pid];
        let has_succeeded = process.command_exit.as_ref().is_some_and(|exit| exit.is_success());
        process.options.mode == Mode::End(NEW) || has_succeeded
    }

    /// Whether the run must have heard a client of that ring just now.
    fn must_have_heard(&self, pid: Pid, ring: Side) -> bool {
        let now = self.now();
        let options = self.world().processes[pid].options.clone();
        let is_heard = |&key: &usize| {
            // A read may get no further than a server that both rings have.
            let record = &self.records[key];
            let last = if self.copies > 1 { record.written[ring] } else { record.asked[ring] };
            let has_own_server =
                self.homes(ring, key).iter().any(|node| !self.homes(1 - ring, key).contains(node));
            has_own_server && last.is_some_and(|time| (time + 300..time + 900).contains(&now))
        };
        let could_hear = !self.is_deaf && options.part.of == 1 && options.scope.down.is_empty();
        could_hear && self.moved_keys().iter().any(is_heard)
    }

    /// Whether a worker is still connected that the run has heard since it was ready.
    fn is_held_by_worker(&self, pid: Pid) -> bool {
        let world = self.world();
        let process = &world.processes[pid];
        let ready = process.events.iter().find(|it| it.1.begins_following());
        let was_heard = |worker: &Worker| {
            ready.is_some_and(|it| it.0 < worker.since) && worker.since + 500 < world.now
        };
        let could_hear = self.knowledge.troubled_until == 0 && process.options.part.of == 1;
        could_hear && self.worker.as_ref().is_some_and(was_heard)
    }

    /// Whether the last request for a moved key was the old ring's, and must have been heard.
    fn was_old_ring_last(&self) -> bool {
        let [old, new] = self.knowledge.last_asked;
        let could_hear =
            self.knowledge.troubled_until == 0 && !self.knowledge.has_resumed && self.copies == 1;
        could_hear && new < old && old + 300 < self.now()
    }

    /// Only evidence or the operator ends a change, and never under a client that is heard.
    fn note_finishing(&mut self, pid: Pid) {
        if self.knowledge.finishing().is_some() {
            return;
        }
        self.knowledge.ending = Some((self.now(), NEW));
        if self.must_have_heard(pid, OLD) || self.is_held_by_worker(pid) {
            self.fail(None, format!("run{pid} finishes under a client of the old ring"));
        }
        let has_peers = self.world().processes[pid].options.part.of > 1;
        if !self.is_declared(pid) && !has_peers && (!self.has_switched || self.was_old_ring_last())
        {
            self.fail(None, format!("run{pid} finishes on silence"));
        }
        self.has_switched = true;
    }

    fn note_aborting(&mut self, pid: Pid) {
        let is_first = self.knowledge.ending.is_none();
        self.knowledge.ending = Some((self.now(), OLD));
        if is_first && self.knowledge.switch_seen.is_some() && self.must_have_heard(pid, NEW) {
            self.fail(None, format!("run{pid} aborts under a client of the new ring"));
        }
    }

    /// Each part hears only the requests for its own keys.
    fn last_asked_in_part_of(&self, key: usize) -> [Millis; 2] {
        let parts = self.world().processes.first().map_or(1, |first| first.options.part.of);
        if parts == 1 {
            return self.knowledge.last_asked;
        }
        let mut keys = self.moved_keys();
        keys.retain(|&other| self.part_of(other, parts) == self.part_of(key, parts));
        [OLD, NEW].map(|ring| {
            keys.iter().filter_map(|&key| self.records[key].asked[ring]).max().unwrap_or(0)
        })
    }

    /// A flush deletes the keys of a ring that is in use, for both rings.
    pub fn note_flush(&mut self, node: Node) {
        let now = self.now();
        self.knowledge.note_trouble(now, now);
        for key in 0..self.records.len() {
            let asked = self.last_asked_in_part_of(key);
            // The markers say so a little later.
            let is_given_up =
                [OLD, NEW].map(|ring| asked[1 - ring] > asked[ring] && asked[ring] + 900 < now);
            self.records[key].last.is_item_lost |= self.records[key].last.node == node;
            let is_in_use = |&ring: &Side| {
                self.homes(ring, key)[..] == [node]
                    && self.clients.contains(&ring)
                    && self.knowledge.in_use_until[ring] > now
                    && !is_given_up[ring]
                    || self.homes(ring, key)[..] == [node] && ring == OLD && !self.has_switched
            };
            if let Some(ring) = [OLD, NEW].into_iter().find(is_in_use) {
                let record = &mut self.records[key];
                let last = std::mem::take(&mut record.last);
                let is_sound = last.expires.is_none() && !last.is_lost_update;
                record.last = Last {
                    flushed: last.value.or(last.flushed).filter(|_| ring == NEW && is_sound),
                    time: now,
                    ring,
                    node,
                    was_absent: true,
                    is_by_unused_ring: self.knowledge.is_unused(ring),
                    is_unheard: true,
                    ..Last::default()
                };
                record.is_unordered = true;
                record.story.push((now, format!("s{node} flushes it")));
            }
        }
    }
}
