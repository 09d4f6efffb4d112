//! The clients. Each request goes to the pool that is warmed, and to a second that nobody warms.

use ketama_warm::{Homes, NEW, Node, OLD, Placement, Side};

use crate::checker::{Exception, Last};
use crate::simulation::Simulation;
use crate::world::{Millis, World};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Read,
    Write,
    WriteBriefly,
    /// The value that this ring's server has already.
    WriteAgain,
    Add,
    Delete,
    Count,
    Touch,
    Invalidate,
    /// `ms … E7` and `md … x`.
    WriteKeepingCas,
    Empty,
}

/// How the clients keep their connections.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Habit {
    /// One for each request.
    Brief,
    /// Until the last client leaves their ring.
    Persistent,
    /// Through the switch, as long as the server is in their ring.
    Attached,
}

/// A client of the old ring that has asked for a moved key, and is pausing.
pub struct Worker {
    pub node: Node,
    pub descriptor: u32,
    pub since: Millis,
    until: Millis,
}

impl Simulation {
    pub fn pause_worker(&mut self, span: Millis) {
        let Some(&key) = self.moved_keys().first() else { return };
        let is_only_old = |node: &Node| !self.homes(NEW, key).contains(node);
        let Some(node) = self.homes(OLD, key).into_iter().find(is_only_old) else { return };
        if self.worker.is_some() || !self.world().servers[node].is_running {
            return;
        }
        self.tell(format!("a worker pauses on s{node} for {span}"));
        let now = self.now();
        let descriptor = self.world().servers[node].memcached.connect();
        self.send_by(node, descriptor, &format!("get k{key}"));
        self.records[key].asked[OLD] = Some(now);
        self.worker = Some(Worker { node, descriptor, since: now, until: now + span });
    }

    pub fn dismiss_worker_if_due(&mut self) {
        let now = self.now();
        if let Some(worker) = self.worker.take_if(|worker| worker.until <= now) {
            self.world().servers[worker.node].memcached.disconnect(worker.descriptor);
        }
    }

    pub fn switch(&mut self, client: usize, ring: Side) {
        if std::mem::replace(&mut self.clients[client], ring) != ring {
            self.tell(format!("client {client} uses the {} ring", ["old", "new"][ring]));
        }
        if !self.clients.contains(&(1 - ring)) {
            self.hang_up(1 - ring);
        }
    }

    pub fn switch_all(&mut self, ring: Side) {
        (0..self.clients.len()).for_each(|client| self.switch(client, ring));
    }

    /// A run also takes `--down` from the markers, and the clients then pass over that server too.
    pub fn fail_over_as_marked(&mut self, marker: &str) {
        for node in 0..self.failed_over.len() {
            let is_dead = !self.world().servers[node].is_running;
            self.failed_over[node] |=
                is_dead && marker.contains(&format!("\"down\":[\"s{node:04}"));
        }
    }

    /// Closes the connections that only that ring's clients had.
    pub fn hang_up(&mut self, ring: Side) {
        let is_attached = self.habit == Habit::Attached;
        let rings = self.rings.clone();
        let is_over = |&(by, node): &(Side, Node)| {
            if is_attached { !rings.has(1 - ring, node) } else { by == ring }
        };
        for connection in Vec::from_iter(self.descriptors.keys().copied().filter(is_over)) {
            let descriptor = self.descriptors.remove(&connection).unwrap();
            self.world().servers[connection.1].memcached.disconnect(descriptor);
        }
    }

    /// Sends a line to a server as someone at a terminal does. Returns the answer, and whether that was unheard.
    pub fn send(&mut self, node: Node, line: &str) -> (String, bool) {
        let outcome = self.send_briefly(node, None, line);
        if line == "flush_all" && outcome.0.starts_with("OK") {
            self.note_flush(node);
        }
        outcome
    }

    /// On a connection of its own, which may first ask for a stray key.
    fn send_briefly(&mut self, node: Node, stray: Option<usize>, line: &str) -> (String, bool) {
        let descriptor = self.world().servers[node].memcached.connect();
        if let Some(key) = stray {
            self.send_by(node, descriptor, &format!("get k{key}"));
        }
        let outcome = self.send_by(node, descriptor, line);
        self.world().servers[node].memcached.disconnect(descriptor);
        outcome
    }

    pub fn send_by(&mut self, node: Node, descriptor: u32, line: &str) -> (String, bool) {
        let request = format!("{line}\r\n");
        let world = &mut *self.world();
        world.servers[node].memcached.connections.get_mut(&descriptor).unwrap().1 = true;
        let (answer, is_unheard) = world.execute(node, descriptor, &mut request.clone().into());
        world.servers[node].memcached.changed.clear();
        let unwarmed = &mut world.servers[node].unwarmed;
        unwarmed.connections.entry(0).or_insert((0, true));
        unwarmed.serve(0, &mut request.into());
        unwarmed.changed.clear();
        unwarmed.evicted.clear();
        (String::from_utf8(answer).unwrap(), is_unheard)
    }

    pub fn send_as_client(&mut self, ring: Side, node: Node, line: &str) -> (String, bool) {
        if self.has_strays && !self.has_switched && self.below(4) == 0 {
            return self.send_briefly(node, self.stray_key(node), line);
        }
        if self.habit == Habit::Brief {
            return self.send(node, line);
        }
        let connection = (if self.habit == Habit::Attached { OLD } else { ring }, node);
        let known = self.descriptors.get(&connection).copied();
        let descriptor = known.unwrap_or_else(|| self.world().servers[node].memcached.connect());
        self.descriptors.insert(connection, descriptor);
        self.send_by(node, descriptor, line)
    }

    /// A key that neither ring keeps on that server. `getByKey` may ask there for one.
    fn stray_key(&self, node: Node) -> Option<usize> {
        let is_elsewhere = |&key: &usize| {
            [OLD, NEW].into_iter().all(|ring| !self.homes(ring, key).contains(&node))
        };
        (0..self.records.len()).find(is_elsewhere)
    }

    /// The servers on which a client of that ring keeps a key, in the order in which it asks them.
    pub fn homes(&self, ring: Side, key: usize) -> Homes {
        let mut homes = self.rings.copies(ring, &self.records[key].key, self.copies);
        homes.retain(|node| !self.failed_over[*node]);
        if homes.is_empty() {
            homes.extend(self.home(ring, key));
        }
        homes
    }

    /// What a client of that ring would read.
    pub fn peek(&self, ring: Side, key: usize) -> Option<Vec<u8>> {
        self.peek_in(ring, key, false)
    }

    pub fn peek_unwarmed(&self, ring: Side, key: usize) -> Option<Vec<u8>> {
        self.peek_in(ring, key, true)
    }

    fn peek_in(&self, ring: Side, key: usize, is_unwarmed: bool) -> Option<Vec<u8>> {
        let homes = self.homes(ring, key);
        let world = self.world();
        homes
            .into_iter()
            .map(|node| &world.servers[node])
            .filter(|server| server.is_running)
            .find_map(|server| {
                let memcached = if is_unwarmed { &server.unwarmed } else { &server.memcached };
                let item = memcached.peek(&self.records[key].key).filter(|item| !item.is_stale)?;
                Some(item.value.clone())
            })
    }

    fn line_for(&mut self, key: usize, operation: Operation, before: Option<&[u8]>) -> String {
        self.last_value += 1;
        let value = match before {
            Some(before) if operation == Operation::WriteAgain => {
                String::from_utf8_lossy(before).into_owned()
            }
            _ if is_counter(key) => format!("{}000", self.last_value),
            _ => format!("v{}", self.last_value),
        };
        let length = value.len();
        match operation {
            Operation::Read => format!("get k{key}"),
            Operation::Write | Operation::WriteAgain => {
                format!("set k{key} 0 0 {length}\r\n{value}")
            }
            Operation::WriteBriefly => format!("set k{key} 0 2 {length}\r\n{value}"),
            Operation::Add => format!("add k{key} 0 0 {length}\r\n{value}"),
            Operation::Delete => format!("delete k{key}"),
            Operation::Count => format!("incr k{key} 1"),
            Operation::Touch => format!("touch k{key} {}", 1000 + self.last_value % 5 * 100),
            Operation::Invalidate => format!("md k{key} I"),
            Operation::WriteKeepingCas => format!("ms k{key} {length} E7\r\n{value}"),
            Operation::Empty => format!("md k{key} x"),
        }
    }

    pub fn request(&mut self, ring: Side, key: usize, operation: Operation) {
        let now = self.now();
        let homes = self.homes(ring, key);
        let is_out_of_reach = |world: &World, node: Node| {
            !world.servers[node].is_running || world.servers[node].hung_until > now
        };
        if homes.is_empty() || homes.iter().any(|&node| is_out_of_reach(&self.world(), node)) {
            return;
        }
        let operation = match operation {
            Operation::Count if !is_counter(key) => Operation::Read,
            // It may succeed on one copy and fail on the other, even with no warming.
            Operation::Add if self.copies > 1 => Operation::Write,
            Operation::Touch if self.records[key].last.expires.is_some() => Operation::Read,
            operation => operation,
        };
        self.has_switched |= ring == NEW;
        if self.is_moved(key) {
            self.knowledge.last_asked[ring] = now;
        }
        if operation == Operation::Read {
            self.compare_with_unwarmed(ring, key);
        }
        let before = self.peek(ring, key);
        let unwarmed_before = self.peek_unwarmed(ring, key);
        let line = self.line_for(key, operation, before.as_deref());
        let (answer, mut is_unheard) = self.send_as_client(ring, homes[0], &line);
        for &node in homes[1..]
            .iter()
            .filter(|_| operation != Operation::Read || !answer.starts_with("VALUE"))
        {
            is_unheard |= self.send_as_client(ring, node, &line).1;
        }
        is_unheard |= self.world().servers[homes[0]].cut_until > now || self.lacks_a_part();
        is_unheard |= !self.world().has_reader(homes[0]);
        let after = self.peek(ring, key);
        let has_other_outcome = before != unwarmed_before || after != self.peek_unwarmed(ring, key);
        let is_dropping = homes.iter().any(|&node| self.world().servers[node].drops.0 > now);
        // A delete that finds no copy is logged as a read, and a read never costs an original.
        let may_be_read = (operation, ring) == (Operation::Delete, NEW)
            && before.is_none()
            && self.peek(OLD, key).is_some();
        let is_in_doubt = self.knowledge.is_in_doubt_about(NEW, now);
        let record = &mut self.records[key];
        record.last_request = Some((now, ring));
        record.asked[ring] = Some(now);
        // A delete of an item that is about to expire looks like its expiry.
        let may_be_expiry = operation == Operation::Delete && record.last.expires.is_some();
        if record.is_contested(now) || is_in_doubt || may_be_expiry || may_be_read {
            record.is_unordered = true;
        }
        let value = after.as_deref().map(String::from_utf8_lossy);
        let heard = if is_unheard { ", unheard" } else { "" };
        record.story.push((
            now,
            format!("ring {ring} on s{}: {operation:?} leaves {value:?}{heard}", homes[0]),
        ));
        let depends_on_item =
            matches!(operation, Operation::Add | Operation::Count | Operation::Empty);
        let has_written = match operation {
            Operation::Read | Operation::Touch => false,
            Operation::Count => after != before,
            Operation::Add => answer.starts_with("STORED"),
            _ => true,
        };
        if depends_on_item && has_other_outcome && record.excuse[ring].is_none() {
            record.excuse[ring] = Some(Exception::OtherOutcome);
        } else if has_written && !depends_on_item {
            record.excuse[ring] = None;
        }
        // `warm` carries a touch by writing the item.
        if has_written || operation == Operation::Touch {
            record.written[ring] = Some(now);
        }
        if !has_written {
            return;
        }
        if matches!(operation, Operation::WriteKeepingCas | Operation::Empty) {
            record.cas_kept = Some(now);
        }
        let is_aborted = self.knowledge.ending.is_some_and(|(_, kept)| kept == OLD);
        record.is_left_behind |= self.has_strays && ring == NEW && is_aborted;
        let last = std::mem::take(&mut record.last);
        let follows_unheard =
            last.node == homes[0] && last.was_absent && (last.is_unheard || now < last.time + 50);
        record.last =
            if operation == Operation::Count && (before != last.value || last.is_lost_update) {
                // It is as wrong as the request that it did not see, and excused by the same.
                let is_item_lost = last.value.is_none() || last.is_item_lost;
                Last { value: after, is_lost_update: true, is_item_lost, flushed: None, ..last }
            } else {
                Last {
                    time: now,
                    ring,
                    node: homes[0],
                    value: after,
                    expires: match operation {
                        Operation::WriteBriefly => Some(now + 2000),
                        Operation::Count | Operation::Empty => last.expires,
                        _ => None,
                    },
                    was_absent: before.is_none() || follows_unheard,
                    is_by_unused_ring: self.knowledge.is_unused(ring),
                    is_unheard,
                    is_dropped: is_unheard && is_dropping,
                    is_item_lost: false,
                    is_lost_update: false,
                    flushed: None,
                }
            };
    }

    /// From now on the clients keep two copies of each key.
    pub fn keep_two_copies(&mut self) {
        self.copies = 2;
        for key in 0..self.records.len() {
            if self.records[key].last.value.is_some() {
                self.request(OLD, key, Operation::WriteAgain);
            }
        }
    }
}

pub fn is_counter(key: usize) -> bool {
    key % 4 == 3
}
